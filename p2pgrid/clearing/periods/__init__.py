"""Clearing a case over time, one horizon after another."""
