"""Where and how compiled programs run."""
