"""The ways to solve a problem of ruin. `select` chooses among them."""
