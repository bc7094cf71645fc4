"""Data in: files and tables to a validated cohort. It knows nothing of models."""
