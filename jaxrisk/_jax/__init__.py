"""All that rests on parts of JAX that may change. `tests/jax/` fails loudly if they do."""
