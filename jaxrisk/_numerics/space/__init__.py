"""Meshes, tails and convolutions, in an amount of money."""
