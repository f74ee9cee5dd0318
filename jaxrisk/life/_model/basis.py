"""The assumptions under which a policy is valued."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxrisk._printing import with_numbers
from jaxrisk.life._model.intensities import Intensity, as_intensity
from jaxrisk.life._model.interest import AbstractInterest

Transition = tuple[str, str]


class Basis(eqx.Module):
    """A graph of states, with an intensity for each transition, and interest.

    `intensities` maps (from, to) to a number, a law, a `LifeTable` or a function of age.
    `states` lists the states in the order in which they first appear there.

    >>> from jaxrisk import life
    >>> Basis({("alive", "dead"): 0.01}, interest=life.Interest(annual=0.03)).states
    ('alive', 'dead')
    """

    intensities: dict[Transition, Intensity]
    interest: AbstractInterest
    states: tuple[str, ...] = eqx.field(static=True)

    __str__ = with_numbers

    def __init__(self, intensities: Mapping[Transition, Any], interest: AbstractInterest) -> None:
        if not isinstance(interest, AbstractInterest):
            raise ValueError(
                f"interest is {interest!r}; give Interest(annual=...), Interest(force=...) "
                "or a curve."
            )
        self.intensities, self.interest = as_intensities(intensities), interest
        self.states = states_of(self.intensities)

    def _entered_from(self, place: ArrayLike) -> Bool[Array, " state"]:
        """The states that transitions can lead to, from any of those at these places."""
        reach = np.array([[(i, j) in self.intensities for j in self.states] for i in self.states])
        for _ in range(len(reach).bit_length()):
            reach |= reach @ reach
        return jnp.asarray(reach)[jnp.ravel(place)].any(0)


def as_intensities(intensities: Any) -> dict[Transition, Intensity]:
    if not isinstance(intensities, Mapping) or not intensities:
        raise ValueError('intensities must map transitions to rates: {("alive", "dead"): 0.01}.')
    for key in intensities:
        if not (isinstance(key, tuple) and len(key) == 2 and all(isinstance(s, str) for s in key)):
            raise ValueError(f"The transition {key!r} must be a pair of state names, (from, to).")
        if key[0] == key[1]:
            raise ValueError(f"The transition {key!r} must lead to another state.")
    return {key: as_intensity(value, intensity_name(key)) for key, value in intensities.items()}


def states_of(intensities: Mapping[Transition, Any]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(state for transition in intensities for state in transition))


def intensity_name(transition: Transition) -> str:
    return "the intensity {}→{}".format(*transition)
