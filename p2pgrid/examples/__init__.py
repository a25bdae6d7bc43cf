"""Synthetic cases, and the makers of the bundled ones."""
