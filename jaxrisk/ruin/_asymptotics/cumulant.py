"""The growth rate θ(s) of E exp(-s × the change in the reserve), on which all exponents rest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrisk._core.checks import Check
from jaxrisk._numerics.roots import increasing_root
from jaxrisk._numerics.time.markov import limit_matrix, perron_gap, stationary
from jaxrisk.distributions import Law
from jaxrisk.ruin._equations.claims import Claims
from jaxrisk.ruin._equations.premium import Premium
from jaxrisk.ruin._equations.volatility import Volatility
from jaxrisk.ruin._model.arrivals import Cox, Renewal
from jaxrisk.ruin._model.chain import Chain, Model
from jaxrisk.ruin._model.environments import ByCount
from jaxrisk.ruin._model.surplus import Surplus

Root = tuple[Float[Array, ""], Bool[Array, ""]]


class LongRun(NamedTuple):
    """A model's averages. Claims are by state, so that a tail can be averaged too."""

    premium: Array
    claim_rates: Float[Array, " state"]  # Weighted by the time spent in each state.
    chain: Chain
    weights: Float[Array, " state"]
    checks: list[Check]

    @classmethod
    def of(cls, model: Model) -> "LongRun":
        if isinstance(model, Renewal | Cox):
            return cls.of(model._poisson())._replace(checks=list(model._checks()))
        chain = Chain.of(model)
        if isinstance(model, ByCount) or not chain.has_only(Premium, Volatility, Claims):
            raise ValueError(
                "This needs constant rates, and no investment, inflation or dependence on the "
                "count. For such a model, use ruin.probability."
            )
        checks = list(chain.checks(jnp.zeros(1)))
        drift, _, rates, switching = chain.coefficients(0.0, jnp.zeros(1))
        connected = jnp.all(limit_matrix(switching) > 0)
        weights = stationary(switching, connected)
        checks.append(Check(connected, "generator must lead from every regime to every other."))
        return cls(weights @ drift[:, 0], weights * rates, chain, weights, checks)

    def per_year(self, amounts: Float[Array, "state *shape"]) -> Float[Array, "*shape"]:
        """From an amount per claim in each state. A state without claims adds nothing."""
        rates = self.claim_rates.reshape(-1, *[1] * (amounts.ndim - 1))
        return jnp.sum(rates * jnp.where((rates == 0) & jnp.isinf(amounts), 0.0, amounts), axis=0)

    @property
    def outgo(self) -> Array:
        return self.per_year(self.chain.map(Surplus._claim_sizes)[0])

    @property
    def mgf_bound(self) -> Array:
        bounds = self.chain.map(lambda x: jnp.inf if x.claims is None else x.claims._mgf_bound())
        return jnp.where(self.claim_rates > 0, bounds, jnp.inf).min()

    def loading_check(self) -> Check:
        return Check(
            self.premium - self.outgo > 1e-13 * jnp.abs(self.premium),
            "There is no positive loading: the premium is {0} and claims are {1} a year, so ruin "
            "is certain. Raise the premium.",
            (self.premium, self.outgo),
        )


def _excess(law: Law | None, s: Array) -> tuple[Array, Array]:
    """E exp(sZ) - 1 with zero in place of infinity, and whether it is finite."""
    found = jnp.zeros_like(s) if law is None else law._mgf_minus_one(s)
    return jnp.where(found < jnp.inf, found, 0.0), found < jnp.inf


class Cumulant(NamedTuple):
    model: Model
    long_run: LongRun
    size: Array  # Typical amounts of money, and of money a year, so that roots are near one.
    flow: Array

    @classmethod
    def of(cls, model: Model) -> "Cumulant":
        long_run = LongRun.of(model)
        sizes = long_run.chain.map(Surplus._claim_sizes)[1]
        variance = long_run.weights @ long_run.chain.map(lambda x: x._variance(0.0, 0.0))
        flow = jnp.abs(long_run.premium) + long_run.per_year(sizes)
        size = (variance + long_run.per_year(sizes**2)) / flow
        return cls(model, long_run, *jax.lax.stop_gradient((jnp.where(size > 0, size, 1.0), flow)))

    def gap(self, s: Array, theta: Array) -> tuple[Array, Array]:
        """A number with the sign of θ(s) - `theta`, and the eigenvector over the regimes."""
        model, ones = self.model, jnp.ones(1)
        if isinstance(model, Renewal):
            claim, is_light = _excess(model.claims, s)
            wait, is_short = _excess(model.waits, -model.premium * s - theta)
            return jnp.where(is_light & is_short, claim + wait + claim * wait, jnp.inf), ones
        if isinstance(model, Cox):
            claim, is_light = _excess(model.claims, s)
            gap = period_gap(model, claim, model.premium * s + theta)
            return jnp.where(is_light, gap, jnp.inf), ones
        chain = self.long_run.chain
        drift, variance, rates, switching = chain.coefficients(0.0, jnp.zeros(1))
        claim, is_light = chain.map(lambda x: _excess(x.claims, s))
        local = rates * claim + s * (s * variance[:, 0] / 2 - drift[:, 0]) - theta
        gap, vector = perron_gap(switching + jnp.diag(local), jnp.argmax(self.long_run.weights))
        return jnp.where(
            jnp.all(is_light | (rates == 0)), gap * self.size / self.flow, jnp.inf
        ), vector

    def exponent(self) -> tuple[Array, list[Check]]:
        """The adjustment coefficient."""

        def slope(x: Array) -> Array:
            return self.gap(jnp.exp(x) / self.size, jnp.zeros(()))[0] * jnp.exp(-x)

        x, is_found = increasing_root(lambda x: slope(jnp.clip(x, -60, 60)), 0.0)
        root, bound = jnp.exp(x) / self.size, self.long_run.mgf_bound
        is_inside = jnp.isfinite(slope(jax.lax.stop_gradient(x) + 1e-11)) | (
            self.long_run.chain.size > 1
        )
        checks = [
            *self.long_run.checks,
            Check(
                bound > 0,
                "claims have a heavy tail, so there is no adjustment coefficient. Put a limit on "
                "them with Layer, or use subexponential_approximation.",
            ),
            self.long_run.loading_check(),
            Check(is_found | (x < 0), "Ruin is impossible, so there is no adjustment coefficient."),
            Check(
                is_found & is_inside & (root < bound),
                "Lundberg's equation has no root: the tail of the claims, or of the number of "
                "claims in a period, is too heavy.",
            ),
        ]
        return root, checks

    def __call__(self, s: Array) -> Array:
        """θ(s), which may be infinite."""
        rate = self.flow / self.size
        if isinstance(self.model, Surplus):
            return rate * self.gap(s, jnp.zeros(()))[0]
        x, is_found = increasing_root(
            lambda x: -self.gap(s, rate * jnp.sinh(jnp.clip(x, -80, 80)))[0], 0.0
        )
        return jnp.where(is_found, rate * jnp.sinh(x), jnp.inf)

    def slope(self, s: Array) -> Array:
        """θ'(s): the rate at which the reserve falls under the tilt by s."""
        value, slope = jax.jvp(self, (s,), (jnp.ones_like(s),))
        return jnp.where(value < jnp.inf, slope, jnp.inf)

    def saddle(self, speed: Array, guess: Array) -> Root:
        """The s above zero at which θ'(s) = `speed`."""
        guess = jax.lax.stop_gradient(guess)
        x, is_found = increasing_root(
            lambda x: (self.slope(guess * jnp.exp(jnp.clip(x, -60, 60))) - speed) / self.flow,
            0.0,
            tolerance=1e-12,
        )
        return guess * jnp.exp(x), is_found


def period_gap(model: Cox, claim: ArrayLike, decay: ArrayLike) -> Array:
    """E exp(σ (L claim - decay)) - 1 over a period of level L and length σ."""
    levels, weights, scales = model._periods()
    terms, is_short = _excess(model.durations, scales * (levels * claim - decay))
    # No quadrature sees the highest levels, which alone can make the expectation infinite.
    top, longest = model.levels._ends()[1], model.durations._ends()[1]
    highest = jnp.minimum(top.point, 1e100 * model.levels._size())
    scale = model._scale(highest)
    growth = scale * (highest * claim - decay)
    is_bounded = (growth <= 0) | (growth < longest.rate)
    is_bounded &= (growth < 1e50) | (growth / highest * longest.point < top.rate)
    is_finite = is_bounded & jnp.all(is_short | (weights == 0))
    return jnp.where(is_finite, weights @ terms, jnp.inf)
