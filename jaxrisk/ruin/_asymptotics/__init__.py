"""Exponents, bounds and approximations, which need no solver."""
