"""Paths of a surplus model, and estimates from them."""
