"""The physics of grids, on plain arrays, and the grid models."""
