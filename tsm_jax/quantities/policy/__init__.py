"""What screening achieves under a `Model`: schedules and their outcomes, waits, and personal risks."""
