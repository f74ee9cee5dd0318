"""The total's Laplace transform, and its inversion."""
