"""Power flows, loss curves and electrical distance, on plain arrays."""
