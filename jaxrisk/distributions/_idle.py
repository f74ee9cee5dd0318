"""Idle weights: the numbers that leave a part of a law with next to no mass.

A solver makes room only for what shows in its value, so it may miss the derivative in one. The
functions here give the weights at risk, with zero in place of all others, for `undefined_slope`.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk.distributions._law import Law
from jaxrisk.distributions._phase_type import PhaseType

_SHARES = "weights", "probabilities", "tail_probability"
_NEGLIGIBLE = 1e-7
# Solvers leave out a mass of about 1e-10. A derivative is off by that over the weight.
_RARE = 1e-4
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
        if field in ("weights", "probabilities", "initial"):
            shares = jnp.maximum(leaf, _VISIBLE / leaf.size)
            return shares / shares.sum()
        return leaf

    return jax.tree.map_with_path(raised, jax.lax.stop_gradient(law))


def has_shares(law: Law) -> bool:
    """Whether any number of the law shares out its mass among parts."""
    fields = {getattr(path[-1], "name", None) for path, _ in jax.tree.leaves_with_path(law)}
    return not fields.isdisjoint([*_SHARES, "initial"])


def idle_beyond(law: Law, reach: Array) -> list[Array]:
    """The idle weights of the parts that go further than `reach` from zero."""
    leaves, idle = jax.tree.leaves(law), _idle(law)
    if not idle:
        return []
    fixed, reach = jax.lax.stop_gradient((law, reach))

    def outside(weights: dict[int, Array]) -> Array:
        moved = _replaced(fixed, weights)
        return moved._survival(reach) + moved._cdf(-reach)

    weights = jax.lax.stop_gradient({place: leaves[place] for place in idle})
    found = []
    for place, slope in jax.grad(outside)(weights).items():
        # A generator holds rates, whose slopes depend on the unit of money.
        unit = jnp.abs(weights[place]).max() if slope.ndim == 2 else 1.0
        is_seen = jnp.abs(slope) * unit <= _NEGLIGIBLE
        found.append(jnp.where(idle[place] & ~is_seen, leaves[place], 0.0))
    return found


def idle_with_gains(law: Law, sign: Array) -> list[Array]:
    """All idle weights, if `sign` times the law can be negative, or could without them."""
    if not law._signed:
        return []
    leaves, idle = jax.tree.leaves(law), _idle(law)
    revived = {place: jnp.where(mask, 0.5, leaves[place]) for place, mask in idle.items()}
    lower, upper = jax.lax.stop_gradient(_replaced(law, revived))._ends()
    has_gains = jnp.where(sign > 0, lower.point, upper.point) > 0
    return [jnp.where(mask & has_gains, leaves[place], 0.0) for place, mask in idle.items()]


def _idle(law: Law) -> dict[int, Array]:
    """Which entries are idle, for each leaf that shares out mass, by its place among the leaves."""

    def mask(path: tuple[Any, ...], node: Any) -> Any:
        if isinstance(node, PhaseType):
            return eqx.tree_at(lambda x: (x.initial, x.generator), node, node._idle(_RARE))
        if (field := getattr(path[-1], "name", None)) not in _SHARES:
            return False
        return (node < _RARE) | ((node > 1 - _RARE) & (field == "tail_probability"))

    masks = jax.tree.map_with_path(mask, law, is_leaf=lambda x: isinstance(x, PhaseType))
    return {place: x for place, x in enumerate(jax.tree.leaves(masks)) if x is not False}


def _replaced(law: Law, new: dict[int, Array]) -> Law:
    leaves, structure = jax.tree.flatten(law)
    return jax.tree.unflatten(structure, [new.get(place, x) for place, x in enumerate(leaves)])
