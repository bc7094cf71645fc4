"""What a fit found: a posterior sample or a maximum, with its summary and criteria."""
