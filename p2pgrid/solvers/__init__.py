"""From Pyomo to matrices, and from matrices to an optimum. Knows nothing of markets."""
