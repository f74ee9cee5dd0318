"""A request in the form that methods solve: a chain of surpluses, with every default filled in."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrisk._core.checks import Check, Status, non_negative, positive
from jaxrisk.distributions import Law
from jaxrisk.distributions.internal import grain
from jaxrisk.ruin._model.arrivals import Cox, Renewal
from jaxrisk.ruin._model.chain import Chain
from jaxrisk.ruin._model.mixing import mixing_checks
from jaxrisk.ruin._model.surplus import Surplus
from jaxrisk.ruin._request import Payoff, Request, Resolution

_LIGHT_FLOOR = 1e-12  # Classical ruin with a light tail keeps its relative accuracy down to this.


class Problem(eqx.Module):
    chain: Chain
    start: Float[Array, " state"]  # The probability of each state at time zero.
    payoff: Payoff
    horizon: Array | None
    claim_sizes: Float[Array, " state"]  # A typical magnitude in each state.
    is_atomic: Bool[Array, ""]
    grain: Array  # The relative error that comes from condensing a large sample.
    tolerance: Array
    relative: Array  # The relative error allowed in a probability, down to `floor`.
    floor: Array
    resolution: Resolution = eqx.field(static=True)
    mixing: Law | None

    @classmethod
    def of(cls, request: Request) -> "Problem":
        chain, payoff, horizon = _chain(request), request.payoff, request.horizon
        sizes, is_atomic, is_light, grains = jax.lax.stop_gradient(chain).map(_about_claims)
        is_atomic, tolerance = is_atomic.any(), request.tolerance
        is_classical = horizon is None and payoff.is_plain and chain.is_classical()
        if tolerance is None:
            smooth, atomic = 1e-8 if is_classical else 1e-7, 1e-6 if horizon is None else 1e-5
            tolerance = jnp.where(is_atomic, atomic, smooth)
        floor = jnp.where(is_light[0] & is_classical, _LIGHT_FLOOR, 1.0)
        if request.floor is not None:
            floor = jnp.minimum(floor, request.floor)
        accuracy = tolerance, jnp.where(is_atomic, 1000, 100) * tolerance, floor
        return cls(
            *(chain, chain.start(request.regime)[0], payoff, horizon),
            *(sizes, is_atomic, grains.max(), *jax.lax.stop_gradient(accuracy)),
            request.resolution,
            request.mixing,
        )

    def allowed(self, values: Array, typical: Array | float = 1.0) -> Array:
        """The error allowed in each of `values`, given their typical size near zero capital."""
        if self.payoff.is_probability:
            return jnp.minimum(
                self.tolerance, self.relative * jnp.maximum(jnp.abs(values), self.floor)
            )
        return self.tolerance * jnp.maximum(jnp.abs(values), typical)

    def times(self, count: int) -> Array:
        return self.chain.times(self.horizon, count)


def _chain(request: Request) -> Chain:
    chain = Chain.of(request.model, request.is_timed)
    if request.horizon is None and chain.varies_in_time():
        names = sorted({f.name for f in chain.functions if f.uses(0)})
        raise ValueError(
            f"Ruin ever needs rates that are constant in time, but t is used by "
            f"{' and '.join(names)}. Give a horizon."
        )
    return chain


def _about_claims(surplus: Surplus) -> tuple[Array, Array, Array, Array]:
    """Their typical size, whether they have atoms and a light tail, and their grain."""
    law, zero, no = surplus.claims, jnp.zeros(()), jnp.array(False)
    if law is None:
        return zero, no, no, zero
    values, masses = law._atoms()
    return law._size(), jnp.any((masses > 0) & (values != 0)), law._mgf_bound() > 0, grain(law)


def input_status(request: Request) -> Status:
    """What can be faulted without solving."""
    return Status.of(_input_checks(request))


def _input_checks(request: Request) -> Iterator[Check]:
    if isinstance(request.model, Renewal | Cox):
        yield from request.model._checks()
    if request.mixing is not None:
        yield from mixing_checks(request.mixing)
    if request.tolerance is not None:
        yield positive("tolerance", request.tolerance)
    if request.horizon is not None:
        holds, message, values = non_negative("horizon", request.horizon)
        yield Check(holds, f"{message} For ruin ever, leave it out.", values)
    if request.payoff.discount is not None:
        yield non_negative("discount", request.payoff.discount)
    chain = _chain(request)
    yield from chain.checks(chain.times(request.horizon, 1025))
    yield from chain.start(request.regime)[1]
