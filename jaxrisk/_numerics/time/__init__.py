"""Integrators, matrix exponentials and Markov chains."""
