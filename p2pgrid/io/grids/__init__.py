"""Grids from pandapower and MATPOWER."""
