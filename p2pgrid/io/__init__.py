"""Case folders, tables and grid files in; files out."""
