"""Solving one program again and again while its linear cost changes, as ADMM does."""
