"""Smaller or better scaled programs with the same optimum, and the way back from each."""
