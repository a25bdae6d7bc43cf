"""The Pyomo model: one block per party, and the couplings between them."""
