"""Numerical building blocks. Nothing here knows about insurance, and nothing is public."""
