"""Life tables: death from other causes."""
