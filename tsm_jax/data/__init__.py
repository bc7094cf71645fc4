"""Data in: reading, validation, model specifications and design matrices."""
