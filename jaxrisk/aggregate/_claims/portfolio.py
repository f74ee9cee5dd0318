"""When claims arrive, how many there are, and what each is worth today."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk._core.arrays import divide, finite_part
from jaxrisk._core.checks import Check, Status, accurate, checked, finite, non_negative
from jaxrisk._core.functions import Function, evaluate
from jaxrisk._numerics.breaks import find_breaks
from jaxrisk._numerics.polynomials import gauss_panels, values_to_legendre
from jaxrisk.distributions import Law
from jaxrisk.distributions.internal import log1p_ratio, times

ORDER = 12  # Gauss nodes in each panel of time.
_FOLDS = np.array([1.5, 4, 8, 16, 32])  # Cuts at which discounting has done this many e-folds.


def log_generating(exponent: Array, dispersion: Array | None) -> Array:
    """log E exp(Θ exponent), for the gamma factor Θ on the claim rate."""
    return exponent if dispersion is None else exponent * log1p_ratio(-dispersion * exponent)


def rule_error(terms: Float[Array, "*batch panel node"]) -> Float[Array, "*batch"]:
    """The error in a sum of Gauss terms. The rule is exact to twice the degree that it sees."""
    signs = values_to_legendre(ORDER) / values_to_legendre(ORDER)[0]
    terms = jax.lax.stop_gradient(terms)
    last = jnp.abs(terms @ signs[-2:].T).sum(axis=-1)
    return divide(last**2, jnp.abs(terms).sum(axis=-1) + last).sum(axis=-1)


class Arrivals(NamedTuple):
    edges: Float[Array, " edge"]
    counts: Float[Array, "panel node"]  # The expected claims that each node of time stands for.
    factors: Float[Array, "panel node"]  # Their discount factors.
    checks: list[Check]


class Portfolio(eqx.Module):
    """The fields of a total, and what follows from them without its distribution."""

    rate: Array | Function
    claims: Law
    horizon: Array
    discount: Array | None
    _steps: int = eqx.field(static=True)

    # `jax.jit(total.cdf)` hashes the total, and arrays have no hash of their own.
    __hash__ = object.__hash__  # pyright: ignore

    @property
    def _dispersion(self) -> Array | None:
        """The variance of a gamma factor on the rate, if there is one."""
        return None

    def _checks(self) -> Iterator[Check]:
        if not isinstance(self.rate, Function):
            yield non_negative("rate", self.rate)
        yield from self.claims._checks("claims")
        yield non_negative("horizon", self.horizon)
        if self.discount is not None:
            yield finite("discount", self.discount)
        if self._dispersion is not None:
            yield non_negative("dispersion", self._dispersion)

    def _arrivals(self) -> Arrivals:
        """A quadrature rule over the horizon, cut where the rate jumps."""
        rate, horizon, checks = self.rate, self.horizon, []
        varies = isinstance(rate, Function) or self.discount is not None
        cuts = [horizon * np.linspace(0.0, 1.0, self._steps + 1 if varies else 2)]
        if self.discount is not None:
            cuts.append(jax.lax.stop_gradient(divide(_FOLDS, jnp.abs(self.discount), jnp.inf)))
        if isinstance(rate, Function) and rate.has_switches(0):
            grid = horizon * np.linspace(0.0, 1.0, 64 * self._steps + 1)
            cuts.append(find_breaks(lambda t: rate.switches(0, t), grid, self._steps + 1))
            message = f"rate has more than {self._steps} jumps or kinks. Give more steps."
            checks.append(Check(~(cuts[-1][-1] < horizon), message))
        edges = jnp.concatenate(cuts)
        edges = jnp.sort(jnp.where(edges < horizon, edges, horizon))
        t, weights = gauss_panels(edges, ORDER)
        rates = evaluate(rate, t)
        counts = weights * rates
        if isinstance(rate, Function):
            message = "rate is {0} at time {1}; give a finite number, zero or more."
            checks.append(Check(jnp.isfinite(rates) & (rates >= 0), message, (rates, t)))
            message = "rate varies too fast to be integrated over the horizon. Give more steps."
            checks.append(Check(rule_error(counts) <= 1e-11 * counts.sum(), message))
        factors = jnp.ones_like(t) if self.discount is None else jnp.exp(-self.discount * t)
        return Arrivals(edges, counts, factors, checks)

    def _moment(self, arrivals: Arrivals, k: int, is_central: bool) -> Array:
        orders = range(1, k + 1)
        raw = [
            times(jnp.sum(arrivals.counts * arrivals.factors**n), self.claims._moment(n))
            for n in orders
        ]
        # These are the cumulants of a Poisson total, D. With mixing, K' (1 - dispersion D) = D'.
        poisson, cumulants, moments = [0.0, *map(finite_part, raw)], [0.0], [1.0]
        dispersion = 0.0 if self._dispersion is None else self._dispersion
        for n in orders:
            mixed = sum(math.comb(n - 1, j) * poisson[j] * cumulants[n - j] for j in range(1, n))
            cumulants.append(poisson[n] + dispersion * mixed)
        if is_central:
            cumulants[1] = 0.0
        for n in orders:
            moments.append(
                sum(math.comb(n - 1, j - 1) * cumulants[j] * moments[n - j] for j in orders[:n])
            )
        return jnp.where(jnp.isfinite(raw[-1]), moments[k], raw[-1])

    def _mgf(self, arrivals: Arrivals, s: Array) -> tuple[Array, Check]:
        # The ends of the horizon are not nodes, but decide whether the integral exists.
        last = 1.0 if self.discount is None else jnp.exp(-self.discount * self.horizon)
        factors = jnp.append(arrivals.factors, jnp.array([1.0, last]))
        parts = self.claims._mgf_minus_one(s[..., None] * factors)
        terms = finite_part(parts[..., :-2]).reshape(s.shape + arrivals.counts.shape)
        terms *= arrivals.counts
        exponent = terms.sum(axis=(-2, -1))
        exists = jnp.isfinite(parts).all(axis=-1) | (arrivals.counts.sum() == 0)
        if self._dispersion is not None:
            exists &= self._dispersion * exponent < 1
        value = jnp.exp(log_generating(jnp.where(exists, exponent, 0.0), self._dispersion))
        error = jnp.where(exists, rule_error(terms), 0.0)
        return jnp.where(exists, value, jnp.inf), accurate(error, 1e-8, "Give more steps.")


@checked
def require_valid(total: Portfolio) -> tuple[None, Status]:
    """Checks the numbers of a total, and solves nothing."""
    return None, Status.of(total._checks())
