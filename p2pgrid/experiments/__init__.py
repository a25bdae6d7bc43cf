"""Many clearings side by side: comparisons and sweeps."""
