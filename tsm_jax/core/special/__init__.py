"""Special functions that the laws need, accurate far into the tails."""
