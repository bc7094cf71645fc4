"""Results out: fit objects, their tables, storage, plots and the report."""
