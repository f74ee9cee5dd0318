"""Claims that do not arrive as a Poisson process, and their forms as Markov chains."""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import as_float
from jaxrisk._core.checks import Check, finite, non_negative
from jaxrisk._core.functions import Function, evaluate
from jaxrisk._numerics.time.markov import with_diagonal
from jaxrisk._printing import with_numbers
from jaxrisk.distributions import Law, Scaled
from jaxrisk.distributions.internal import require_law
from jaxrisk.ruin._model.environments import Regimes
from jaxrisk.ruin._model.surplus import Surplus


def _time_checks(law: Law, name: str) -> Iterator[Check]:
    yield from law._checks(name)
    least, mean = -law._ends()[0].point, law._mean()
    yield Check(
        least >= 0, f"{name} can be as low as {{0}}; give a law that is never negative.", (least,)
    )
    yield Check(
        (mean > 0) & (mean < jnp.inf),
        f"{name} has mean {{0}}; it must be finite and above zero.",
        (mean,),
    )


class Renewal(eqx.Module):
    """Sparre Andersen's model: independent `waits` between claims, with the first from time zero.

    The probability of ruin ever takes any waits and any claims. A horizon, a discount or a moment
    of the ruin time needs waits that are `Exponential`, `PhaseType` or a `Mixture` of those.

    >>> from jaxrisk import distributions as dist, ruin
    >>> model = ruin.Renewal(
    ...     premium=1.2, waits=dist.Gamma(shape=2.0, scale=0.5), claims=dist.Exponential(mean=1.0)
    ... )
    >>> print(f"{ruin.adjustment_coefficient(model):.6f}")
    0.217771
    """

    premium: Array
    waits: Law
    claims: Law

    __str__ = with_numbers

    def __init__(self, *, premium: ArrayLike, waits: Law, claims: Law) -> None:
        self.premium = as_float(premium, "premium")
        self.waits, self.claims = require_law(waits, "waits"), require_law(claims, "claims")

    def _checks(self) -> Iterator[Check]:
        yield non_negative("premium", self.premium)
        yield from _time_checks(self.waits, "waits")
        yield from self.claims._checks("claims")

    def _claim_rate(self) -> Array:
        return 1 / self.waits._mean()

    def _poisson(self) -> Surplus:
        return Surplus(premium=self.premium, claim_rate=self._claim_rate(), claims=self.claims)

    def _count_variance(self) -> Array:
        """The long-run variance of the number of claims, per year."""
        return self.waits._variance() * self._claim_rate() ** 3

    def _markov(self, is_timed: bool) -> tuple[Regimes, Array]:
        """Regimes, and the regime to which a claim leads from each."""
        phases = self.waits._phase_type()
        is_cheap = phases is not None and (phases[0].size <= 3 or not self.claims._continuous)
        if not (is_timed or is_cheap):
            # Ruin ever does not depend on the clock, so the premium between two claims may as well
            # come as one gain. Gains and claims then take turns.
            gains = Scaled(self.waits, factor=-self.premium)
            turns = [Surplus(premium=0.0, claim_rate=1.0, claims=x) for x in (gains, self.claims)]
            return Regimes(turns, generator=jnp.zeros((2, 2)), initial=[1.0, 0.0]), 1 - jnp.eye(2)
        if phases is None:
            raise ValueError(
                "A horizon, a discount or a moment needs phase-type waits, such as "
                "PhaseType.erlang(shape=2, rate=2.0). For other waits, use "
                "simulate.ruin_probability."
            )
        initial, generator = phases
        exits = -generator.sum(axis=1)
        exits = jnp.where(exits < 0, 0.0, exits)  # Rounding.
        states = [Surplus(premium=self.premium, claim_rate=x, claims=self.claims) for x in exits]
        regimes = Regimes(states, generator=with_diagonal(generator), initial=initial)
        return regimes, jnp.tile(initial, (initial.size, 1))


class Cox(eqx.Module):
    """Poisson claims at a rate that keeps a random level for a random time, and then starts afresh.

    Each period draws its level from `levels`. Its length is a draw from `durations`, times
    `duration_scale(level)` if that is given. The first period starts at time zero, or with
    `stationary=True` is already under way.

    The probability of ruin needs the rate to be a finite Markov chain: `Discrete` levels, and
    durations that are `Exponential`, `PhaseType` or a `Mixture` of those. The loading, the
    exponents, the approximations and simulation take any laws.

    >>> from jaxrisk import distributions as dist, ruin
    >>> model = ruin.Cox(
    ...     premium=1.25,
    ...     claims=dist.Exponential(mean=1.0),
    ...     levels=dist.Discrete(values=[0.5, 1.5], probabilities=[0.5, 0.5]),
    ...     durations=dist.Exponential(mean=2.0),
    ... )
    >>> print(f"{ruin.loading(model):.4f}")
    0.2500
    """

    premium: Array
    claims: Law
    levels: Law
    durations: Law
    duration_scale: Function | None
    stationary: bool = eqx.field(static=True)

    __str__ = with_numbers

    def __init__(
        self,
        *,
        premium: ArrayLike,
        claims: Law,
        levels: Law,
        durations: Law,
        duration_scale: Callable[[Array], ArrayLike] | None = None,
        stationary: bool = False,
    ) -> None:
        if duration_scale is not None and not callable(duration_scale):
            raise ValueError("duration_scale must be a function of the level.")
        if not isinstance(stationary, bool):
            raise ValueError(f"stationary is {stationary!r}; give True or False.")
        self.premium, self.claims = as_float(premium, "premium"), require_law(claims, "claims")
        self.levels = require_law(levels, "levels")
        self.durations = require_law(durations, "durations")
        self.duration_scale = duration_scale and Function.of(duration_scale, "duration_scale", 1)
        self.stationary = stationary

    def _checks(self) -> Iterator[Check]:
        yield finite("premium", self.premium)
        yield from self.claims._checks("claims")
        yield from _time_checks(self.levels, "levels")
        yield from _time_checks(self.durations, "durations")
        levels, _, scales = self._periods()
        message = "duration_scale is {0} at a level of {1}; it must be finite and above zero."
        yield Check((scales > 0) & (scales < jnp.inf), message, (scales, levels))

    def _scale(self, level: Array) -> Array:
        return evaluate(self.duration_scale or jnp.ones(()), level)

    def _periods(self) -> tuple[Array, Array, Array]:
        """A quadrature over the level: nodes, weights and the durations' scales there."""
        levels, weights = self.levels._quadrature()
        levels = jnp.where((weights == 0) & self.levels._continuous, self.levels._size(), levels)
        return levels, weights, self._scale(levels)

    def _claim_rate(self) -> Array:
        if self.duration_scale is None:
            return self.levels._mean()
        levels, weights, scales = self._periods()
        return weights @ (levels * scales) / (weights @ scales)

    def _poisson(self) -> Surplus:
        return Surplus(premium=self.premium, claim_rate=self._claim_rate(), claims=self.claims)

    def _count_variance(self) -> Array:
        """The long-run variance of the number of claims, per year."""
        rate, spread = self._claim_rate(), self.levels._variance()
        if self.duration_scale is not None:
            levels, weights, scales = self._periods()
            spread = weights @ ((levels - rate) * scales) ** 2 / (weights @ scales)
        return rate + spread * self.durations._moment(2) / self.durations._mean()

    def _markov(self, is_timed: bool) -> tuple[Regimes, None]:
        if self.levels._continuous or (phases := self.durations._phase_type()) is None:
            raise ValueError(
                "This needs the claim rate to be a finite Markov chain: Discrete levels and "
                "phase-type durations. For other laws, use simulate.ruin_probability."
            )
        (levels, weights, scales), (initial, within) = self._periods(), phases
        fresh = jnp.kron(weights, initial)
        exits = jnp.maximum(jnp.kron(1 / scales, -within.sum(axis=1)), 0.0)
        generator = with_diagonal(jnp.kron(jnp.diag(1 / scales), within) + jnp.outer(exits, fresh))
        rates = jnp.repeat(levels, initial.size)
        states = [Surplus(premium=self.premium, claim_rate=x, claims=self.claims) for x in rates]
        return Regimes(
            states, generator=generator, initial=None if self.stationary else fresh
        ), None
