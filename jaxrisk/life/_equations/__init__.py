"""Thiele's and Kolmogorov's equations, and the contract that gives their coefficients."""
