"""What a user asks of a fit, checked: times, ages, groups and new people."""
