"""The scales of a problem, where its mesh ends, and where the mesh must have edges."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrisk._core.arrays import divide
from jaxrisk._core.checks import Check
from jaxrisk._numerics.breaks import find_breaks
from jaxrisk._numerics.dense import linear_solve
from jaxrisk._numerics.space.tails import Tail
from jaxrisk.distributions.internal import has_shares, revived
from jaxrisk.ruin._methods.mesh.penalty import penalty_breaks, penalty_checks
from jaxrisk.ruin._methods.mesh.problem import MeshProblem
from jaxrisk.ruin._methods.mesh.run_off import RunOff
from jaxrisk.ruin._model.surplus import Surplus

_MOST_THRESHOLDS = 8
# Kinks from atoms get an edge if their score is above this. Those of a sample blur together.
_LEAST_KINK, _LEAST_IN_SAMPLE = 1e-7, 0.005
_SAME = 1e-9  # Points this close, relatively, are one point.


class Domain(eqx.Module):
    scale: Float[Array, ""]  # A typical amount of money.
    finest: Float[Array, ""]  # The width of the narrowest feature at zero.
    bulk: Float[Array, ""]  # Where a power tail has set in.
    pace: Float[Array, ""]  # One over the time for which a drift can act.
    outgo: Float[Array, " state"]  # The mean claims a year, if finite.
    depth: Float[Array, ""]  # The solution is negligible below exp(-depth),
    reach: Float[Array, ""]  # as it is from here on.
    end: Float[Array, ""]
    is_capped: Bool[Array, ""]  # The solution need not be negligible at the end.
    thresholds: Float[Array, "state threshold"]
    run_off: RunOff | None
    pins: Float[Array, " pin"]

    @classmethod
    def of(cls, problem: MeshProblem) -> tuple["Domain", list[Check]]:
        fixed = jax.lax.stop_gradient(problem)
        (scale, finest, bulk, pace, outgo), cap = _scales(fixed)
        thresholds, checks = _thresholds(problem, scale, cap)
        edges = thresholds.ravel()
        if (penalty := problem.payoff.penalty) is not None:
            checks += penalty_checks(penalty, scale)
            edges = jnp.append(edges, penalty_breaks(penalty, 0, scale, scale))
        if (run_off := RunOff.of(problem)) is not None:
            edges = jnp.append(edges, jnp.where(run_off.applies, run_off.front, jnp.inf))
        last = jax.lax.stop_gradient(jnp.where(edges < jnp.inf, edges, 0.0).max(initial=0.0))
        depth = 6 - jnp.log(jnp.minimum(fixed.tolerance, fixed.relative * fixed.floor)) / 0.85
        depth += 0 if problem.payoff.is_probability else 8
        reach = _reach(fixed, scale, cap, last, depth)
        extent = reach + fixed.chain.map(_extent_of_rare_parts).max()
        end, reach = (jnp.minimum(x, cap) + 1.25 * last for x in (extent, reach))
        pins = _pins(problem, edges, end, problem.elements // 2)
        scales = scale, finest, bulk + last, pace, outgo
        return cls(*scales, depth, reach, end, extent >= cap, thresholds, run_off, pins), checks

    def moving(self, edges: Array) -> Array:
        """The same edges, but those on pins have the pins' derivatives."""
        index = jnp.searchsorted(edges, self.pins, method="compare_all")
        return edges.at[index].add(_tangent(self.pins), mode="drop")

    def slip(self, edges: Array) -> Float[Array, "state edge"] | None:
        """How each state's thresholds move against the edges, which states with a tie share."""
        if not self.thresholds.size or len(self.thresholds) == 1:
            return None
        on_edge = jnp.abs(self.thresholds[..., None] - edges) <= _SAME * edges
        apart = _tangent(self.thresholds)[..., None] - _tangent(edges)
        return jnp.sum(jnp.where(on_edge, apart, 0.0), axis=1)


def _tangent(x: Array) -> Array:
    x = jnp.where(x < jnp.inf, x, 0.0)
    return x - jax.lax.stop_gradient(x)


def _scales(problem: MeshProblem) -> tuple[tuple[Array, ...], Array]:
    """The first five fields of `Domain`, and the furthest useful reserve."""
    chain, inf = problem.chain, jnp.inf
    at_zero = jax.vmap(lambda t: chain.coefficients(t, jnp.zeros(1)))(problem.times(9))
    drift, variance = jnp.abs(at_zero.drift).max(axis=(0, 2)), at_zero.variance.max(axis=(0, 2))
    sizes = problem.claim_sizes
    rate, mean = at_zero.claim_rate.max(axis=0), chain.map(Surplus._claim_sizes)[0]
    flow, outgo = drift + rate * sizes, rate * jnp.where(jnp.isfinite(mean), mean, 0.0)
    growth = chain.map(lambda x: jnp.stack([term.pace() for term in x._terms()]).sum()).max()
    pace = growth if problem.horizon is None else growth + divide(1.0, problem.horizon, 1e300)
    fastest = pace + problem.payoff.killing
    layers = jnp.minimum(divide(variance / 2, flow, inf), jnp.sqrt(divide(variance, fastest, inf)))
    features = jnp.concatenate(
        [sizes, layers, jnp.where(sizes + variance > 0, 0, divide(drift, fastest))]
    )
    real = (features > 0) & (features < inf)
    scale = jnp.where(real.any(), jnp.where(real, features, 0.0).max(), jnp.maximum(drift.max(), 1))
    cap = 1e10 * scale
    if chain.may_grow():
        cap = 10 * jnp.maximum(cap, jnp.minimum(1e9 * divide(flow.max(), growth), 1e8 * cap))
    if problem.horizon is not None:
        wander = jnp.sqrt(chain.map(lambda x: x._returns().rates()[1]).max() * problem.horizon)
        cap = jnp.maximum(cap, 1e3 * flow.max() * problem.horizon)
        cap *= jnp.exp(jnp.minimum(wander, 20))
    finest = jnp.where(real, jnp.maximum(features, 1e-30 * scale), scale).min()
    net = jnp.abs(at_zero.drift[0, :, 0] - outgo)
    bulk = jnp.minimum(scale * divide(flow, net, 1e4).max(), 1e4 * scale)
    bulk = jnp.where(pace > 0, scale + divide(flow.max(), pace), bulk)
    return (scale, finest, bulk, pace, outgo), cap


def _extent_of_rare_parts(surplus: Surplus) -> Array:
    """The mesh covers a part of a law however rare it is, for the derivative in its weight."""
    if surplus.claims is None or not has_shares(surplus.claims):
        return jnp.zeros(())
    law = revived(surplus.claims)
    points = jnp.append(law._knots(), law._atoms()[0])
    matters = law._stop_loss(0.999 * points) > 1e-11 * law._size()
    return 2 * jnp.where(matters, points, 0.0).max()


def _reach(problem: MeshProblem, scale: Array, cap: Array, last: Array, depth: Array) -> Array:
    """A distance past the last threshold over which the solution falls by exp(-depth).

    It tests exp(-depth r / distance) as a Lundberg bound, with claims capped at the distance.
    For a heavy tail, that asks for one such claim to be negligible.
    """
    chain = problem.chain
    if chain.any(Surplus._jumps):
        return cap
    sides = [(1, problem.claims), (-1, problem.gains)]
    rules = [(sign, *jax.vmap(Tail.quadrature)(tails)) for sign, tails in sides]
    rules = [rule for rule in rules if rule[1].size]
    allowance = problem.payoff.killing
    if problem.horizon is not None:
        allowance += divide(depth, problem.horizon, 1e300)
        depth *= 2

    def is_enough(distance: Array) -> Array:
        s = depth / distance
        by_claims = sum(
            jnp.sum(weights * jnp.expm1(sign * s * jnp.minimum(z, distance)), axis=1)
            for sign, z, weights in rules
        )

        def is_bounded(t: Array) -> Array:
            points = last + distance * jnp.array([0.5, 1.0])
            drift, variance, rate, switching = chain.coefficients(t, points)
            rates = (variance * s**2 / 2 - drift * s).max(axis=1)
            rates += jnp.where(rate > 0, rate * by_claims, 0.0) - allowance
            if chain.size == 1 or problem.horizon is not None:
                return jnp.all(rates < 0)
            matrix = switching + jnp.diag(rates)
            if chain.routing is not None:
                matrix += (rate * by_claims)[:, None] * (chain.routing - jnp.eye(chain.size))
            return jnp.all(linear_solve(-matrix, jnp.ones(chain.size)) > 0)

        # At a rate or a horizon of zero, the derivative still needs the claims' whole range.
        most = 1e3 * s * problem.claim_sizes if problem.horizon is None else 100.0
        return jax.vmap(is_bounded)(problem.times(17)).all() & jnp.all(by_claims <= most)

    distances = jnp.geomspace(scale / 4, cap, 97)
    enough = jax.vmap(is_enough)(distances)
    failed = jnp.where(enough, 0.0, distances).max()
    return jnp.where(distances > failed, distances, jnp.inf).min()


def _thresholds(problem: MeshProblem, scale: Array, cap: Array) -> tuple[Array, list[Check]]:
    """The reserves at which each state's premium or volatility jumps."""
    grid = jnp.geomspace(1e-6 * scale, cap, 512)
    times = (
        problem.times(2)[-1] * jnp.array([0.0, 0.382, 1.0])
        if problem.chain.varies_in_time()
        else jnp.zeros(1)
    )

    def find(surplus: Surplus) -> Array:
        functions = [f for f in surplus._functions() if f.arity == 2 and f.has_switches(1)]
        if not functions:
            return jnp.zeros(0)

        def at(t: Array) -> Array:
            unit = surplus._claim_scale(t)
            return find_breaks(
                lambda x: jnp.concatenate([f.switches(1, t, unit * x) for f in functions]),
                grid,
                _MOST_THRESHOLDS + 1,
            )

        return jax.vmap(at)(times).ravel()

    found = problem.chain.map_padded(find, jnp.inf).reshape(problem.chain.size, len(times), -1)
    checks = [
        Check(
            jnp.isinf(found[..., -1:]),
            f"premium and volatility have more than {_MOST_THRESHOLDS} jumps or kinks in the "
            "reserve. Use fewer, or a smooth function.",
        ),
        Check(
            jnp.isclose(found, found[:, :1], _SAME, 0),
            "premium or volatility has a threshold in the reserve that moves in time, relative to "
            "claim_scale. Use a fixed threshold, or a smooth step such as jax.nn.sigmoid.",
        ),
    ]
    return found[:, 0, :-1], checks


def _atom_kinks(tail: Tail) -> tuple[Array, Array]:
    """Sums of the heaviest atoms, and a score for the kink that each makes."""
    masses = jax.lax.stop_gradient(tail.atom_masses())
    # Among equals prefer the largest, which stand furthest apart.
    masses, heaviest = jax.lax.top_k(masses + 1e-12 * jnp.arange(masses.size), min(24, masses.size))
    atoms, counts = tail.atoms[heaviest], jnp.arange(3, 13)
    points = atoms, (atoms[:6, None] + atoms[:6]).ravel(), counts * atoms[0]
    scores = masses, jnp.outer(masses[:6], masses[:6]).ravel() / 4, masses[0] ** counts / counts**6
    return jnp.concatenate(points), jnp.concatenate(scores)


def _pins(problem: MeshProblem, thresholds: Array, end: Array, most: int) -> Array:
    kinks = problem.chain.map_padded(
        lambda x: jnp.zeros(0) if x.claims is None else x.claims._kinks(), 0.0
    ).ravel()
    points = [thresholds, kinks]
    scores = [jnp.full(thresholds.size, 3.0), jnp.full(kinks.size, 2.0)]
    if problem.claims.atoms.size:
        for found, part in zip(
            (points, scores), jax.vmap(_atom_kinks)(problem.claims), strict=True
        ):
            found.append(part.ravel())
    points, scores = jnp.concatenate(points), jnp.concatenate(scores)
    if not points.size:
        return points
    order = jnp.argsort(-scores)
    points, scores = points[order], scores[order]
    repeated = jnp.tril(jnp.abs(points[:, None] - points) <= _SAME * points, -1) & (points < end)
    least = _LEAST_KINK if problem.claims.atoms.shape[1] <= 24 else _LEAST_IN_SAMPLE
    kept = (scores > least) & (points > 0) & (points < 0.99 * end) & ~repeated.any(axis=1)
    kept &= jnp.cumsum(kept) <= most
    return jnp.sort(jnp.where(kept, points, jnp.inf))[:most]
