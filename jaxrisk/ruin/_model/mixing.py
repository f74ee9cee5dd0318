"""A claim rate with a random factor that is drawn once."""

import dataclasses

import equinox as eqx
from jaxtyping import Array

from jaxrisk._core.checks import Check
from jaxrisk._printing import with_numbers
from jaxrisk.distributions import Law
from jaxrisk.ruin._model.surplus import Surplus


class MixedPoisson(eqx.Module):
    """What `mixed_poisson` makes of a continuous law, which no finite chain of regimes holds."""

    surplus: Surplus
    mixing: Law

    __str__ = with_numbers


def with_rate_times(model: Surplus, factor: Array) -> Surplus:
    if callable(model.claim_rate):
        return dataclasses.replace(model, claim_rate=lambda t: factor * model._claim_rate(t))
    return dataclasses.replace(model, claim_rate=factor * model._claim_rate(0.0))


def mixing_checks(mixing: Law) -> list[Check]:
    least = -mixing._ends()[0].point
    message = "mixing can be as low as {0}; give a law that is never negative."
    return [*mixing._checks("mixing"), Check(least >= 0, message, (least,))]
