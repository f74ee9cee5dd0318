"""The plain route, which takes every Markov model and is integrated by diffrax."""
