"""Frozen, validated data: agents, assets, partnerships, grids and settings."""
