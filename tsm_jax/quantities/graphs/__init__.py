"""What a fitted graph says: occupancy, stays, probabilities, hidden states and personal risks."""
