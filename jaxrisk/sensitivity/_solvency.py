"""The life stresses of Solvency II's standard formula, as an example set."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import as_float
from jaxrisk._parameters import with_arrow
from jaxrisk.life.internal import Transition
from jaxrisk.sensitivity._stresses import Stress

Target = str | Transition


def solvency_ii(
    *,
    mortality: Sequence[Target] = (),
    disability: Sequence[Target] = (),
    recovery: Sequence[Target] = (),
    lapse: Sequence[Target] = (),
    t: ArrayLike = 0.0,
) -> dict[str, Stress]:
    """An example set: the standard formula's life stresses, on the transitions of each kind.

    The first year counts from `t`, the time of the valuation. The stresses act on forces and on
    every policy, where the regulation takes yearly rates, and only policies whose reserve rises.

    >>> list(solvency_ii(mortality=[("alive", "dead")]))
    ['mortality', 'longevity', 'catastrophe']
    """
    kinds = {"mortality": mortality, "disability": disability, "recovery": recovery, "lapse": lapse}
    for kind, transitions in kinds.items():
        if isinstance(transitions, str) or any(
            isinstance(x, str) and "→" not in with_arrow(x) for x in transitions
        ):
            raise ValueError(f'{kind} must be a list of transitions, such as [("alive", "dead")].')
    start = as_float(t, "t")

    def first_year(during: float, after: float) -> Callable[[Array], Array]:
        return lambda time: jnp.where((time >= start) & (time < start + 1), during, after)

    factors: dict[str, Any] = {
        "mortality": dict.fromkeys(mortality, 1.15),
        "longevity": dict.fromkeys(mortality, 0.8),
        "disability": dict.fromkeys(disability, first_year(1.35, 1.25))
        | dict.fromkeys(recovery, 0.8),
        "lapse up": dict.fromkeys(lapse, 1.5),
        "lapse down": dict.fromkeys(lapse, 0.5),
    }
    found = {name: Stress(scale=scale) for name, scale in factors.items() if scale}
    if mortality:
        found["catastrophe"] = Stress(add=dict.fromkeys(mortality, first_year(0.0015, 0.0)))
    if not found:
        raise ValueError('Name some transitions, as in mortality=[("alive", "dead")].')
    return found
