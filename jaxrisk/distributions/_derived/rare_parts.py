"""Parts of a law that have next to no mass, such as a catastrophe in a mixture."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrisk.distributions._law import Law

_SHARES = "weights", "probabilities", "tail_probability", "initial"
_VISIBLE = 0.02


def revived(law: Law) -> Law:
    """`law` with every part at a visible weight, and with no derivative.

    A solver sizes its grid for this law. The grid then also covers a part that is too rare to
    show in the value, and the derivative in that part's weight comes out right.
    """

    def raised(path: tuple[Any, ...], leaf: Any) -> Any:
        field = getattr(path[-1], "name", None)
        if field == "tail_probability":
            return jnp.clip(leaf, _VISIBLE, 1 - _VISIBLE)
        if field in _SHARES:
            shares = jnp.maximum(leaf, _VISIBLE / leaf.size)
            return shares / shares.sum()
        return leaf

    return jax.tree.map_with_path(raised, jax.lax.stop_gradient(law))


def has_shares(law: Law) -> bool:
    """Whether any number of the law shares out its mass among parts."""
    fields = {getattr(path[-1], "name", None) for path, _ in jax.tree.leaves_with_path(law)}
    return not fields.isdisjoint(_SHARES)
