"""Where the edges of the mesh go. A formula places them, so there is no trial solve.

Away from its kinks, ψ is smooth in the logarithm of the reserve. On an element that spans a
logarithmic width w, its Legendre coefficients fall by tanh(w / 4) with each degree. So an element
may be wider where ψ is known to vary little: near zero, and far out. Narrow features, such as a
threshold in the premium or the mode of a narrow law, each add a grading of their own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk._core.arrays import divide
from jaxrisk._numerics.space.remesh import interpolate, place_edges
from jaxrisk.distributions.internal import revived
from jaxrisk.ruin._methods.mesh.domain import Domain
from jaxrisk.ruin._methods.mesh.problem import ORDER, MeshProblem
from jaxrisk.ruin._model.surplus import Surplus

_SHARES = np.linspace(0.0, 1.0, 193)
_AROUND = np.sinh(np.linspace(-5.0, 5.0, 11))  # Where to look near a feature, in its own widths.


def edges(problem: MeshProblem, domain: Domain, decay: Array) -> Float[Array, " edge"]:
    """Far out, ψ falls at least as the power `decay` of the reserve. There is no derivative."""
    problem, domain, decay = jax.lax.stop_gradient((problem, domain, decay))
    low, high = jnp.log(jnp.minimum(domain.finest, domain.end / 32)) - 10, jnp.log(domain.end)
    centres, widths = _features(problem, domain)
    knots = problem.chain.map_padded(_knots, 0.0)
    extra = jnp.append(centres[:, None] + widths[:, None] * _AROUND, knots)
    extra = jnp.clip(jnp.log(jnp.where(extra > 0, extra, 0.0)), low, high)
    logs = jnp.sort(jnp.append(low + (high - low) * _SHARES, extra))
    r, steps = jnp.exp(logs), jnp.diff(logs)
    middle = r[1:] - jnp.diff(r) / 2

    algebraic = jnp.minimum(domain.bulk / middle, 1.0) ** decay
    exponential = jnp.exp(-0.6 * domain.depth * middle / domain.reach)
    size = jnp.where(domain.is_capped, algebraic, exponential)
    tails = problem.chain.map(lambda surplus: _tail(surplus, r))
    size = jnp.clip(100 * domain.bulk / domain.scale * tails[:, 1:].max(axis=0), size, 1.0)
    allowed = jnp.minimum(problem.tolerance, problem.relative * jnp.maximum(size, problem.floor))
    allowed = jnp.minimum(allowed, 1e-7)  # A looser tolerance would only flatten the grading.
    # Near zero, what is not smooth in ψ goes as the reserve times the chance of a smaller claim.
    near, smaller = middle / domain.finest, (tails[:, :1] - tails[:, 1:]).max(axis=0)
    variation = size * jnp.minimum(near * jnp.minimum(near + 10 * smaller, 1.0), 1.0)
    wanted = steps * _density(variation / allowed)
    # An exponential fall needs even steps, if it is to keep its relative accuracy.
    is_falling = ~domain.is_capped & (middle < domain.reach)
    even = domain.depth / jnp.where(problem.floor < 1e-3, 6, 20)
    wanted += jnp.where(is_falling, even * jnp.diff(r) / domain.reach, 0.0)

    # Sums of atoms leave faint kinks all through the bulk.
    wanted -= 16 * problem.is_atomic * jnp.diff(jnp.exp(-r / (2 * domain.bulk)))

    around = jnp.diff(jnp.arcsinh((r[:, None] - centres) / widths), axis=0).max(axis=1)
    wanted = jnp.maximum(wanted, around * _density(size / allowed))
    if knots.size:
        wanted = jnp.maximum(wanted, _for_modes(tails, r, domain.scale))
    if any(f.arity == 2 and f.uses(1) for f in problem.chain.functions):
        wanted += jnp.diff(_for_functions(problem, low, high, logs))
    return place_edges(logs, wanted + 1e-12, domain.pins, problem.elements)


def _density(ratio: Array) -> Array:
    """Elements for each unit of the logarithm, to divide a variation by `ratio`."""
    return 1 / (4 * jnp.arctanh(jnp.clip(ratio ** (-1 / (ORDER - 2)), 0.1, 0.97)))


def _features(problem: MeshProblem, domain: Domain) -> tuple[Array, Array]:
    """The centres and widths of the thresholds, and of the fronts that a loss sends outward."""
    drift, variance, rate, _ = problem.chain.coefficients(0.0, jnp.zeros(1))
    drift, variance, size = drift[:, 0], variance[:, 0], problem.claim_sizes
    duration = divide(1.0, domain.pace)
    # One front is that of all paths. The other is that of the paths with no claim.
    fronts = jnp.append(domain.outgo - drift, -drift) * duration
    spreads = jnp.sqrt(jnp.append(variance + rate * size**2, variance) * duration)
    centres = jnp.append(fronts, domain.thresholds)
    widths = jnp.append(
        spreads + 1e-3 * fronts, jnp.full(domain.thresholds.size, domain.finest / 2)
    )
    is_real = (centres > 0) & (centres < domain.end)
    return jnp.where(is_real, centres, 0.0), jnp.where(is_real, widths, domain.end)


def _knots(surplus: Surplus) -> Array:
    law = surplus.claims
    return jnp.zeros(0) if law is None or not law._continuous else law._knots()


def _tail(surplus: Surplus, r: Array) -> Array:
    law = surplus.claims
    return jnp.zeros_like(r) if law is None else revived(law)._tail(r)


def _for_modes(tails: Float[Array, "state point"], r: Array, scale: Array) -> Array:
    """A law whose mass lies in a narrow range bends ψ there, and less so at twice the amount."""
    steps = jnp.diff(jnp.log(r))
    masses = -jnp.diff(tails, axis=1).min(axis=0) * jnp.minimum(r[1:] / scale, 1.0)
    # The peak of the density in the logarithm of the claim, and the width that goes with it.
    heights = divide(masses, jnp.where(steps > 1e-9, steps, 0.0))
    peak = jnp.argmax(heights)
    width = 0.8 * jnp.where(heights > 0.5 * heights[peak], steps, 0.0).sum() + 1e-9
    offsets = jnp.clip(r[:, None] / (r[peak] * np.array([1, 2])) - 1, -0.5, 0.5)
    around = jnp.diff(jnp.arcsinh(offsets / width), axis=0)
    return jnp.where(heights[peak] > 0, (around * np.array([1.0, 0.6])).max(axis=1), 0.0)


def _for_functions(problem: MeshProblem, low: Array, high: Array, logs: Array) -> Array:
    """The elements wanted below each of `logs`, for the bends in the user's functions."""
    grid = low + (high - low) * np.linspace(0.0, 1.0, 2049)
    drift, variance, rate, _ = problem.chain.coefficients(0.0, jnp.exp(grid))
    usual = jnp.abs(drift[:, :1]) + (rate * problem.claim_sizes)[:, None] + 1e-300
    shapes = jnp.vstack([jnp.arcsinh(drift / usual), jnp.log(variance + 1e-300)])
    bends = jnp.abs(jnp.diff(jnp.nan_to_num(shapes), 4, axis=1)).max(axis=0)
    total = jnp.append(
        0.0, jnp.cumsum(jnp.where(bends > 1e-11, jnp.minimum(bends, 0.01), 0) ** 0.25)
    )
    return interpolate(logs, grid[1:-2], total)
