"""Meter files as operators hand them out."""
