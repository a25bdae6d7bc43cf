"""Mechanisms that find the equilibrium."""
