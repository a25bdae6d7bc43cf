"""One module for each type of asset that ties periods together."""
