"""One module for each grid model."""
