"""Paulsen's perpetuity: all of a surplus's future income, discounted by its real return."""

from collections.abc import Iterator
from typing import TypedDict, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxrisk._core.arrays import as_float, divide, finite_part, optional_float, require_count
from jaxrisk._core.checks import Check, Status, accurate, checked, non_negative, positive
from jaxrisk._core.names import require_settings
from jaxrisk._core.undefined import undefined_where, with_infinities
from jaxrisk._numerics.roots import implicit
from jaxrisk._numerics.space.fourier import fourier_integral
from jaxrisk._numerics.time.exponential import expm1
from jaxrisk.distributions.internal import first_true, inside_check, level_checks, times
from jaxrisk.ruin._equations.claims import Claims
from jaxrisk.ruin._equations.jumps import Jump
from jaxrisk.ruin._equations.premium import Premium
from jaxrisk.ruin._equations.returns import Returns
from jaxrisk.ruin._equations.term import require_terms
from jaxrisk.ruin._equations.volatility import Volatility
from jaxrisk.ruin._model.surplus import Surplus
from jaxrisk.ruin._perpetuity.bounds import Bounds, bounds_of
from jaxrisk.ruin._perpetuity.solver import Curve, Line, Solved, discount_rate, growth_rate, solve
from jaxrisk.ruin._request import capital_check

_TERMS = Premium, Volatility, Claims, Returns, Jump

Argument = Float[ArrayLike, "*shape"]
Result = Float[Array, "*shape"]

_REMEDY = "Give more elements, or a larger tolerance."


class Options(TypedDict, total=False):
    tolerance: ArrayLike | None
    elements: int | None


class Perpetuity(eqx.Module):
    """The law of Z = ∫ U_t dP_t over all time, for a `Surplus` with constant rates.

    P is premiums less claims, with the Brownian term, and 1 / U is the real value of one unit
    invested at the start. Z exists if the logarithm of that value grows in the long run.

    Methods that take a number also take an array, and return its shape. Those that need the
    distribution take these settings:
        tolerance: The absolute error allowed in a probability. By default 1e-7, or 1e-6 if the
            claims have atoms.
        elements: The size of the mesh, an even number. By default 64.

    >>> from jaxrisk import ruin
    >>> book = ruin.Surplus(premium=1.0, volatility=1.0, investment=ruin.Growth(drift=0.1))
    >>> total = ruin.Perpetuity(book)
    >>> print(f"{total.mean():.4f} {total.variance():.4f}")
    10.0000 5.0000
    """

    surplus: Surplus

    # `jax.jit(total.cdf)` hashes the total, and arrays have no hash of their own.
    __hash__ = object.__hash__  # pyright: ignore

    def __init__(self, surplus: Surplus) -> None:
        if not isinstance(surplus, Surplus):
            raise ValueError(f"surplus must be a ruin.Surplus, not {surplus!r}.")
        if functions := surplus._functions():
            raise ValueError(
                f"{functions[0].name} is a function, but a perpetuity needs constant rates. "
                "Give a number, and put interest in investment."
            )
        require_terms(surplus._terms(), _TERMS, "A perpetuity does not take {}.")
        self.surplus = surplus

    def discount_rate(self, k: Argument = 1.0) -> Result:
        """μ_k, with E U_t^k = exp(-μ_k t). E |Z|^k is finite if μ_k > 0 and the claims' is."""
        return _discount_rate(self.surplus, as_float(k, "k"))

    def mean(self, horizon: ArrayLike | None = None) -> Float[Array, ""]:
        """E Z = (premium - claim_rate E claim) / μ_1, which needs μ_1 > 0.

        With a horizon, the mean of the integral up to then, which needs no condition.
        """
        return _moment(self.surplus, optional_float(horizon, "horizon"), 1)

    def variance(self, horizon: ArrayLike | None = None) -> Float[Array, ""]:
        """(s² + (2 μ_1 - μ_2) (E Z)²) / μ_2, with s² the variance of P_1. Infinite if μ_2 <= 0."""
        return _moment(self.surplus, optional_float(horizon, "horizon"), 2)

    def cdf(self, x: Argument, **options: Unpack[Options]) -> Result:
        """H(x) = P(Z <= x). Its derivative in x is the density."""
        return _cdf(*self._solve(options), as_float(x, "x"))

    def quantile(self, p: Argument, **options: Unpack[Options]) -> Result:
        """The least z with H(z) >= p, for 0 < p < 1."""
        return _quantile(*self._solve(options), as_float(p, "p"))

    def characteristic_function(
        self, s: Argument, **options: Unpack[Options]
    ) -> Complex[Array, "*shape"]:
        """E exp(isZ)."""
        return _characteristic_function(*self._solve(options), as_float(s, "s"))

    def ruin_bounds(self, u: Argument, **options: Unpack[Options]) -> Bounds:
        """The `lower` and `upper` bound on the probability of ruin ever, from capital `u`.

        Both are H(-u) over a constant. H(-u) / H(0) is always above, and is exact without claims.
        H(-u) / E H(claim) is below if the claims' failure rate never falls, and above if it never
        rises and only a claim can ruin. Otherwise the lower bound is H(-u).
        """
        return _ruin_bounds(*self._solve(options, relative=True), as_float(u, "u"))

    def _solve(self, options: Options, relative: bool = False) -> tuple[Surplus, Array, Solved]:
        require_settings(options, Options)
        tolerance, elements = options.get("tolerance"), options.get("elements")
        elements = 64 if elements is None else require_count(elements, "elements", 8)
        if elements % 2:
            raise ValueError(f"elements is {elements}; give an even number.")
        list(self.surplus._checks())  # These raise for a field of the wrong shape.
        line = Line.of(self.surplus)
        if tolerance is None:
            tolerance = (
                1e-7 if line.tails is None else jnp.where(line.tails.masses.any(), 1e-6, 1e-7)
            )
        tolerance = as_float(tolerance, "tolerance")
        return self.surplus, tolerance, solve(line, tolerance, elements, relative)


def _existence(surplus: Surplus) -> Check:
    growth = growth_rate(surplus)
    message = (
        "The perpetuity does not converge: the logarithm of the real value of investment grows "
        "by {0} a year. Give a drift that exceeds inflation and half the variance."
    )
    return Check(growth > 0, message, (growth,))


def _checks(surplus: Surplus, tolerance: Array) -> Iterator[Check]:
    yield from surplus._checks()
    yield _existence(surplus)
    yield positive("tolerance", tolerance)


@checked
def _discount_rate(surplus: Surplus, k: Array) -> tuple[Array, Status]:
    checks = [*surplus._checks(), Check(jnp.isfinite(k), "k is {0}; give a finite number.", (k,))]
    return jnp.vectorize(lambda k: discount_rate(surplus, k))(k), Status.of(checks)


@checked
def _moment(surplus: Surplus, horizon: Array | None, k: int) -> tuple[Array, Status]:
    checks, law, rate = list(surplus._checks()), surplus.claims, surplus._claim_rate(0.0)
    outgo, squares = (jnp.zeros(()) if law is None else times(rate, law._moment(n)) for n in (1, 2))
    net = surplus._drift(0.0, 0.0) - finite_part(outgo)
    noise = surplus._variance(0.0, 0.0) + finite_part(squares)
    first, second = discount_rate(surplus, 1.0), discount_rate(surplus, 2.0)
    unbounded = -outgo if k == 1 else squares
    if horizon is None:
        checks.append(_existence(surplus))
        value = divide(net, first)
        if k == 1:
            message = "The mean does not exist: μ_1 is {0}, and must be above zero. Use quantile."
            checks.append(Check(first > 0, message, (first,)))
        else:
            value = divide(noise + (2 * first - second) * value**2, second)
            unbounded = jnp.where((second <= 0) & (noise + net**2 > 0), jnp.inf, unbounded)
    else:
        checks.append(non_negative("horizon", horizon))
        # The mean m and the variance v solve m' = net - μ_1 m and v' = noise + (2μ_1 - μ_2) m² -
        # μ_2 v. The unknowns are 1, m, m² and the two parts of v, for a net and a noise of 1.
        system = jnp.diag(-jnp.stack([0.0, first, 2 * first, second, second]))
        system = system.at[[1, 2, 3, 4], [0, 1, 2, 0]].set(jnp.stack([1, 2, 2 * first - second, 1]))
        parts = expm1(horizon * system, halvings=48)[:, 0]
        value = net * parts[1] if k == 1 else net**2 * parts[3] + noise * parts[4]
        value = undefined_where(jnp.isinf(unbounded), value, horizon)  # At zero, it jumps.
        unbounded = jnp.where(horizon > 0, unbounded, 0.0)
    message = "The moment is undefined: it is infinite in both directions, or overflows."
    checks.append(Check(jnp.isfinite(value) & ~jnp.isnan(unbounded), message))
    value = jnp.where(jnp.isinf(unbounded), unbounded, value)
    return with_infinities(value, (surplus, horizon)), Status.of(checks)


@checked
def _cdf(surplus: Surplus, tolerance: Array, solved: Solved, z: Array) -> tuple[Array, Status]:
    value, error = solved.distribution(z)
    checks = Check(~jnp.isnan(z), "x is nan; give a number."), accurate(error, tolerance, _REMEDY)
    return jnp.where(jnp.isinf(z), z > 0, value), Status.of([*_checks(surplus, tolerance), *checks])


@checked
def _quantile(surplus: Surplus, tolerance: Array, solved: Solved, p: Array) -> tuple[Array, Status]:
    fixed, level = jax.lax.stop_gradient((solved, p))
    found = first_true(lambda z: fixed.distribution(z)[0] >= level, p.shape)
    error = fixed.distribution(found)[1]

    def moving(z: Array, p: Array) -> Array:
        return implicit(lambda z: solved.distribution(z)[0] - p, z)

    # A certain Z has no density, and moves with the centre of the mesh.
    edges = solved.curve.elements.edges
    centre = -edges[edges.size // 2]
    is_certain = (
        jnp.diff(fixed.distribution(centre + 1e-12 * jnp.abs(centre) * np.array([-1, 1]))[0])[0]
        > 1 - 1e-6
    )
    checks = [inside_check(p), *level_checks(p, error, tolerance, _REMEDY)]
    value = jax.lax.cond(
        is_certain, lambda: centre + 0 * p, lambda: jnp.vectorize(moving)(found, p)
    )
    return value, Status.of([*_checks(surplus, tolerance), *checks])


def _transform(curve: Curve, s: Array) -> Array:
    """By parts, from the step at the centre."""
    edges, half = curve.elements.edges, curve.elements.count // 2
    series = curve.elements.modes(curve.values).at[:half, 0].add(-1.0)

    def at(s: Array) -> Array:
        return jnp.exp(-1j * s * edges[half]) - 1j * s * fourier_integral(edges, series, -s)

    return jax.lax.map(at, s.ravel()).reshape(s.shape)


@checked
def _characteristic_function(
    surplus: Surplus, tolerance: Array, solved: Solved, s: Array
) -> tuple[Array, Status]:
    value = _transform(solved.curve, s)
    error = jnp.abs(jax.lax.stop_gradient(value - _transform(solved.trial, s))) + solved.far_error
    finite = Check(jnp.isfinite(s), "s is {0}; give a finite number.", (s,))
    checks = [*_checks(surplus, tolerance), finite, accurate(error, tolerance, _REMEDY)]
    return value, Status.of(checks)


@checked
def _ruin_bounds(
    surplus: Surplus, tolerance: Array, solved: Solved, u: Array
) -> tuple[Bounds, Status]:
    bounds, error, least = bounds_of(surplus, solved, u)
    checks = [
        *_checks(surplus, tolerance),
        capital_check(u),
        Check(
            (error <= tolerance) | (least > 1e-30),
            "The perpetuity is almost never negative, so the bounds are ratios of probabilities "
            "too small to compute. Use ruin.probability or ruin.lundberg_bound.",
        ),
        accurate(error, tolerance, _REMEDY),
    ]
    return bounds, Status.of(checks)
