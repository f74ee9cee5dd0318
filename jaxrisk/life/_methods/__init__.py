"""The ways of solving the equations. `select.py` picks among them."""
