"""What a fitted graph says: occupancy, stays, hidden states, personal risks and checks."""
