"""The reader of visit histories."""
