"""Any natural history: a graph of states, and the forward pass that follows people through it."""
