"""The `p2pgrid` command."""
