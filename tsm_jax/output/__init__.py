"""Output: storage, exports, plots and the report, from plain values and tables."""
