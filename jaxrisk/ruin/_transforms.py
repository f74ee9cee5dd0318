"""Classical ruin ever without a mesh, where the Pollaczek–Khinchine formula can be summed.

ψ is the tail of a geometric sum of ladder heights, whose density is the claims' tail over their
mean. For phase-type claims that sum is phase-type too. For Pareto claims a ladder height is a
mixture of exponentials, so the transform of ψ is regular off the negative axis, and a contour
around that axis inverts it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxrisk._numerics.arrays import divide, within
from jaxrisk._numerics.checks import Status, accurate, checked, positive
from jaxrisk._numerics.dense import linear_solve
from jaxrisk.distributions import Exponential, Law, Mixture, Pareto, PhaseType
from jaxrisk.distributions._phase_type import tail_of_phases
from jaxrisk.ruin._problem import Resolution
from jaxrisk.ruin._request import Request, capital_check
from jaxrisk.ruin._surplus import Surplus

_TOLERANCE = 1e-8
_ROUNDING = 1e-15
_RATES = 256
_CONTOURS = 24, 20


def has_transform(request: Request) -> bool:
    model = request.model
    if request.horizon is not None or request.regime is not None or not isinstance(model, Surplus):
        return False
    if request.resolution != Resolution() or model._diffuses() or model._invests():
        return False
    is_known = isinstance(model.claims, Pareto) or _is_phase_type(model.claims)
    return is_known and not model._functions()


def _is_phase_type(law: Law | None) -> bool:
    if isinstance(law, Mixture):
        return all(map(_is_phase_type, law.laws))
    return isinstance(law, Exponential | PhaseType)


@checked
def probability_by_transform(request: Request, u: Array) -> tuple[Array, Status]:
    model, tolerance = request.model, request.tolerance
    assert isinstance(model, Surplus)
    assert model.claims is not None
    checks = [*model._checks(), capital_check(u, may_be_negative=True)]
    checks += [] if tolerance is None else [positive("tolerance", tolerance)]
    premium, rate, law = jnp.asarray(model.premium), jnp.asarray(model.claim_rate), model.claims
    mean = law._mean()
    outgo = rate * jnp.where(mean < jnp.inf, mean, 1.0)
    is_certain = jnp.where(rate > 0, (outgo >= premium) | (mean == jnp.inf), premium < 0)
    ratio = jnp.where(is_certain, 0.0, divide(outgo, premium))
    capitals = jnp.where(u < 0, 0.0, u)
    if isinstance(law, Pareto):
        value, error = _pareto(law, ratio, capitals)
    else:
        value, error = _phase_type(law, ratio, capitals)
    value = within(value, 0.0, 1.0)
    remedy = "Raise tolerance, or give elements=32 to solve on a mesh."
    checks.append(accurate(error, _TOLERANCE if tolerance is None else tolerance, remedy))
    return jnp.where(is_certain | (u < 0), 1.0, value), Status.of(checks)


def _phase_type(law: Law, ratio: Array, u: Array) -> tuple[Array, Array]:
    initial, generator = law._phase_type()  # pyright: ignore
    times = linear_solve(-generator.T, initial)
    ladder, fastest = ratio * times / times.sum(), jax.lax.stop_gradient(-jnp.diag(generator).min())
    value = tail_of_phases(ladder, generator - jnp.outer(generator.sum(axis=1), ladder), fastest, u)
    return value, _ROUNDING * (8 + fastest * u) * value


def _pareto(law: Pareto, ratio: Array, u: Array) -> tuple[Array, Array]:
    """A ladder height has the tail E exp(-G x / scale), for G gamma with one shape less."""
    shape, x = jnp.where(law.shape > 1, law.shape - 1, 1.0), (u / law.scale).ravel()

    def at(x: Array) -> tuple[Array, Array]:
        rates, weights, doubt = _gamma_rule(shape, x)
        fine, coarse = (_inverted(rates * x, weights, ratio, n) for n in _CONTOURS)
        return fine, jnp.abs(fine - coarse) + doubt * ratio / (1 - ratio)

    return jax.tree.map(lambda found: found.reshape(u.shape), jax.lax.map(at, x, batch_size=256))


def _gamma_rule(shape: Array, x: Array) -> tuple[Array, Array, Array]:
    """The trapezoidal rule in log G, and its error in the tail. What it leaves out has rate 0."""
    fixed, x = jax.lax.stop_gradient((shape, x))
    spread = jnp.sqrt(fixed)
    low = jnp.maximum(jnp.log(fixed) - 9 / spread - 35 / fixed, -36 - jnp.log1p(x))
    high = jnp.log(fixed + 9 * spread + 35)
    logs, step = low + (high - low) * np.linspace(0, 1, _RATES), (high - low) / (_RATES - 1)
    rates = jnp.exp(logs)
    weights = step * jnp.exp(shape * logs - rates - gammaln(shape))
    doubt = jnp.abs(weights @ rates / shape - 1) + 100 * jnp.exp(-(np.pi**2) / step)
    return rates, weights, doubt


@functools.cache
def _talbot(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The upper half of Weideman's cotangent contour, for an inverse at 1."""
    angle = np.pi * (2 * np.arange(count // 2) + 1) / count
    turn = 0.6407 * angle
    nodes = count * (0.5017 * angle / np.tan(turn) - 0.6122 + 0.2645j * angle)
    slopes = 0.5017 * (1 / np.tan(turn) - turn / np.sin(turn) ** 2) + 0.2645j
    return nodes, -2j * slopes * np.exp(nodes)


def _inverted(rates: Array, weights: Array, ratio: Array, count: int) -> Array:
    nodes, factors = _talbot(count)
    # The ladder height's transform, Σ w r / (s + r), in real arithmetic.
    shifted = np.real(nodes)[:, None] + rates
    shares = weights * rates / (shifted**2 + np.imag(nodes)[:, None] ** 2)
    ladder = jnp.sum(shares * shifted, axis=1) - 1j * np.imag(nodes) * shares.sum(axis=1)
    return jnp.sum(factors / nodes * ratio * (1 - ladder) / (1 - ratio * ladder)).real
