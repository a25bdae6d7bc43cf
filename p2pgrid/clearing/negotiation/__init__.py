"""Clearing by negotiation: problem (5) cut at its couplings, (5e) to (5i)."""
