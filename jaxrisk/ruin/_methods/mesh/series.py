"""Ruin by a horizon with constant coefficients, as a Laguerre series in time (Weeks, 1966).

The backward equation is v' = A v + w(t) b, so v(T) = ∫ w(t) exp(A t) b dt over 0 < t < T, and

    exp(A t) b = Σ g_n exp(-σ t) L_n(2σ t),  g_0 = 2 M b,  g_(n+1) = (1 - 2 M) g_n,

where M = σ / (σ - A). So every term reuses one real factorisation. The terms for the stiff part of
A do not fall, so the series is cut off by a smooth filter. An earlier cut gives the error.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk._core.arrays import divide
from jaxrisk._numerics.polynomials import gauss
from jaxrisk.ruin._methods.lattice import span
from jaxrisk.ruin._methods.mesh.curve import Nodal, truncation_loss
from jaxrisk.ruin._methods.mesh.domain import Domain
from jaxrisk.ruin._methods.mesh.generator import Generator
from jaxrisk.ruin._methods.mesh.kinks import Travelling
from jaxrisk.ruin._methods.mesh.operator import Linear, Operator, Values
from jaxrisk.ruin._methods.mesh.problem import MeshProblem

_FEWEST, _MOST = 128, 1280  # Terms. With more, exp(-σ T) would underflow.
_FINE, _CRUDE = (85, 8.5), (75, 8.0)  # The middle and the width of each filter, for 128 terms.
# The sums that are taken: a share of the horizon, and a filter.
_SUMS = (1.0, _FINE), (1.0, _CRUDE), (0.95, _FINE), (0.5, _FINE), (0.25, _FINE), (0.125, _FINE)


def takes(problem: MeshProblem) -> bool:
    resolution = problem.resolution
    is_free = resolution.solver is None and 8 * resolution.steps <= _MOST
    return is_free and not problem.chain.varies_in_time()


def solve_by_series(generator: Generator, domain: Domain) -> Nodal:
    problem, elements = generator.problem, generator.elements
    payoff, horizon, operator = problem.payoff, problem.horizon, generator.at(0.0)
    assert horizon is not None
    finer = 1 if not problem.is_fine else 8 if problem.chain.size == 1 else 3
    terms = min(max(8 * problem.resolution.steps, _FEWEST) * finer, _MOST)
    weights = _weights(terms, payoff.power, payoff.from_horizon)
    # A second column holds the chance of reaching the end of the mesh.
    paid = operator.from_ruin(payoff.without_claim())
    sources = jnp.stack([paid, operator.from_far(jnp.ones(len(paid)))], axis=-1)
    sums = _integrate(operator, sources, horizon, weights)
    values, reached = sums[..., 0] * horizon**payoff.power, sums[0, ..., 1]
    if (kinks := Travelling.of(problem)) is not None:
        # The kinks as this scheme carries them are taken out. The exact ones are added later.
        start = kinks.nodal(problem.claims, 0.0, elements)[..., None]
        alone = jnp.zeros_like(operator.switching)
        free = Operator(operator.terms, None, alone[0], None, alone, kinks.decay, operator.width)
        values -= (start + _integrate(free, free(start), horizon, weights))[..., 0]

    fine, crude, before, *_ = earlier = jax.lax.stop_gradient(values)
    # At a kink in time the filters converge slowly, and differ by an eighth of the error.
    time_error = (
        10 * jnp.abs(fine - crude)
        + _ripple(problem, horizon, terms) * jnp.abs(fine - before) / 0.05
    )
    if payoff.power:
        reached = jnp.minimum((payoff.power + 1) * jnp.abs(reached) * 4**payoff.power, 1.0)
    far_error = truncation_loss(elements, fine, domain) * jnp.abs(reached)
    passing = elements.roughness(earlier[3:]).max(axis=0)
    return Nodal(values[0], far_error, time_error, passing, jnp.array(True))


def _integrate(
    operator: Operator, sources: Values, horizon: Array, weights: np.ndarray
) -> Float[Array, "sum state node column"]:
    """The recurrence is one linear system, so its derivative takes one product for all terms."""
    terms = weights.shape[1]
    step = 2 * horizon / terms
    resolvent = operator.factor(1.0, step)

    def transposed(target: Values) -> Values:
        return jax.vjp(resolvent, jnp.zeros_like(target))[1](target)[0]

    def left_side(series: Array) -> Array:
        before = jnp.concatenate([jnp.zeros_like(series[:1]), series[:-1]])
        columns = jnp.moveaxis(series - before, 0, -1)
        moved = operator(columns.reshape(*sources.shape[:2], -1)).reshape(columns.shape)
        return series + before - step * jnp.moveaxis(moved, -1, 0)

    def recur(inverse: Linear, is_reversed: bool, _: Linear, targets: Array) -> Array:
        def advance(term: Values, target: Values) -> tuple[Values, Values]:
            term += inverse(target - 2 * term)
            return term, term

        return jax.lax.scan(advance, jnp.zeros_like(sources), targets, reverse=is_reversed)[1]

    series = jax.lax.custom_linear_solve(
        left_side,
        jnp.zeros((terms, *sources.shape)).at[0].set(2 * sources),
        functools.partial(recur, resolvent, False),
        functools.partial(recur, transposed, True),
    )
    return horizon * jnp.tensordot(weights, series, 1)


@functools.cache
def _weights(terms: int, power: int, from_horizon: bool) -> np.ndarray:
    """For each sum, the filtered integrals of w(t) exp(-σ t) L_n(2σ t), with a horizon of one."""
    nodes, factors = gauss(16)
    panels = terms // 4
    roots = ((np.arange(panels)[:, None] + nodes) / panels).ravel()  # L_n oscillates evenly in √t.
    shares = np.array([share for share, _ in _SUMS])[:, None]
    t, dt = shares * roots**2, shares * 2 * roots * np.tile(factors, panels) / panels
    dt *= (shares - t if from_horizon else t) ** power
    x, integrals = terms * t, []
    lower, current = np.zeros_like(x), np.exp(-x / 2)
    for n in range(terms):
        integrals.append(np.sum(current * dt, axis=1))
        lower, current = current, ((2 * n + 1 - x) * current - n * lower) / (n + 1)
    degrees, erfc = np.arange(terms) * _FEWEST / terms, np.vectorize(math.erfc)
    filters = [erfc((degrees - middle) / width) / 2 for _, (middle, width) in _SUMS]
    return np.array(filters) * np.transpose(integrals)


def _ripple(problem: MeshProblem, horizon: Array, terms: int) -> Array:
    """Claims on a lattice make the ruin time's density a sawtooth, which both filters may miss.

    This is the error that results, over the horizon times that density.
    """
    if problem.claims.series.size or not problem.claims.atoms.size:
        return jnp.zeros(())
    drift, variance, _, _ = problem.chain.coefficients(0.0, problem.claim_sizes.max()[None])
    period = divide(jax.vmap(span)(problem.claims)[:, None], jnp.abs(drift) * horizon)
    return jax.lax.stop_gradient(jnp.where((variance == 0) & (period * terms < 12), period / 8, 0))
