"""The discounted total of a surplus, and the bounds on ruin that follow from it."""
