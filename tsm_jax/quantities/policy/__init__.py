"""What screening achieves: schedules and their outcomes, waits, and personal risks."""
