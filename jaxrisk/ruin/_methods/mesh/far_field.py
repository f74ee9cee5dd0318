"""How ruin ever behaves at a large reserve: whether it is certain, and how slowly it fades.

A power tail is still far from zero at the end of any mesh, so its known form gives the boundary
condition there.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrisk._core.arrays import divide
from jaxrisk._core.checks import Check
from jaxrisk._numerics.polynomials import gauss
from jaxrisk._numerics.roots import increasing_root
from jaxrisk._numerics.space.tails import Tail
from jaxrisk._numerics.time.markov import is_unique, limit_matrix, perron_gap, stationary
from jaxrisk.ruin._methods.mesh.domain import Domain
from jaxrisk.ruin._methods.mesh.generator import Generator
from jaxrisk.ruin._methods.mesh.problem import MeshProblem
from jaxrisk.ruin._model.surplus import Surplus

_ROUNDING = 1e-13  # A margin this small, relative to its parts, is no margin.
_STEEPEST = 64.0


class FarField(eqx.Module):
    doomed: Float[Array, " state"]  # The chance of reaching regimes where ruin is certain.
    critical: Bool[Array, " state"]  # Ruin is only just certain, and takes infinite mean time.
    unique: Bool[Array, ""]  # Whether every state leads to the same long-run law, `weights`.
    weights: Float[Array, " state"]
    grows: Bool[Array, ""]  # Whether returns on the reserve outweigh premiums and claims.
    net_drift: Float[Array, ""]
    decay: Float[Array, ""]  # With growth, ψ_i(r) tends to a multiple of profile_i r^-decay.
    profile: Float[Array, " state"]

    @classmethod
    def of(cls, problem: MeshProblem, domain: Domain) -> tuple["FarField", list[Check]]:
        chain, far = problem.chain, jnp.where(domain.is_capped, 1.0, 1e6) * domain.end
        points = far * jnp.array([0.0, 1.0, 2.0, 1.37, 1.71])
        drift, variance, rate, switching = chain.coefficients(0.0, points)
        limit = limit_matrix(switching)
        unique = is_unique(limit)
        weights = stationary(switching, unique)

        slope = (drift[:, 2] - drift[:, 1]) / far
        curvature = (variance[:, 2] - 2 * variance[:, 1] + variance[:, 0]) / (2 * far**2)
        log_jump, jump_size = chain.map(_log_jumps)
        growth = slope - curvature / 2 + log_jump
        swing = jnp.abs(slope) + jnp.abs(curvature) + jump_size

        mean, size = chain.map(Surplus._claim_sizes)
        unbounded = limit @ (jnp.isposinf(mean) & (rate > 0)) > 0
        windfall = limit @ (jnp.isneginf(mean) & (rate > 0)) > 0
        outgo = rate * jnp.where(jnp.isfinite(mean), mean, 0.0)
        net = drift[:, 1:] - outgo[:, None]
        flow = jnp.abs(drift[:, 0]) + rate * size
        grows = far * (limit @ swing) > 1e3 * (limit @ flow)
        margin = jnp.where(
            grows[:, None],
            divide(limit @ growth, limit @ swing)[:, None],
            divide(limit @ net, (limit @ (jnp.abs(drift[:, 1]) + rate * size))[:, None]),
        )
        margin = jnp.where((unbounded & ~grows)[:, None], -1.0, margin)
        margin = jnp.where((windfall & ~grows)[:, None], 1.0, margin)
        losing = margin <= _ROUNDING
        can_claim = ~jax.vmap(Tail.is_empty)(problem.claims) & (rate > 0)
        exposed = limit @ (can_claim | (variance[:, 0] > 0) | (drift[:, 0] < 0)) > 0
        # A transient state's row mixes classes, but `limit` puts no weight on such states.
        doomed = limit @ (losing[:, 0] & exposed)
        doomed = jnp.where(doomed > 1 - 1e-14, 1.0, doomed)
        critical = limit @ (jnp.abs(margin[:, 0]) <= _ROUNDING) > 0

        decay, profile = jnp.zeros(()), jnp.ones(chain.size)
        grows = grows[0] & unique
        if chain.may_grow():
            fades = grows & ~losing[0, 0]
            decay, profile = _power_tail(problem, slope, curvature, switching, weights, fades)
        message = "premium has no limit as the reserve grows, so ruin ever is not determined."
        checks = [Check(losing == losing[:, :1], f"{message} Give a horizon.")]
        fields = doomed, critical, unique, weights, grows, weights @ net[:, 0], decay, profile
        return cls(*fields), checks

    def least_decay(self, problem: MeshProblem) -> Array:
        """A power of the reserve, at least as fast as which the solution falls."""
        decay = jnp.where(self.grows, self.decay, problem.chain.tail_index() - 1)
        decay = jnp.clip(decay - problem.payoff.power, 0.0, 4.0)
        return jnp.where(self.unique & (self.doomed[0] == 0), decay, 0.0)

    def far_values(self, generator: Generator, paid: Array, reached: Array) -> Float[Array, " 2"]:
        """The θ for which `paid + θ reached` has the known form from each of two edges on."""
        problem, elements = generator.problem, generator.elements
        edges = jax.lax.stop_gradient(elements.edges)
        nearer = elements.locate(edges[-1] / 16)
        index = jnp.maximum(jnp.stack([nearer, elements.locate(edges[nearer] / 8)]), 1)
        anchors, both = elements.edges[index], jnp.stack([paid, reached])
        # A power tail is matched on average over an element, which is far more exact than a point.
        scaled = elements.split(both * (elements.nodes / elements.edges[-1]) ** self.decay)
        mismatch = jnp.array([[0.0], [self.weights @ self.profile]])
        mismatch -= self.weights @ (scaled @ gauss(elements.order)[1])[..., index]
        if generator.downward is not None and problem.claims.series.size:
            # Without growth, the equation integrates to the Pollaczek-Khinchine balance: what the
            # drift carries up across an edge, the claims carry down.
            at_anchors = elements.at_left_edges(both)[..., index]
            is_above = elements.nodes > anchors[:, None]
            crossing = jnp.einsum("an,snm->sam", 1.0 * is_above, generator.downward)
            to_end = elements.edges[-1] - elements.nodes
            from_beyond = elements.weights * problem.chain.map(lambda x: _tail(x, to_end))
            crossing = jnp.where(is_above, 0.0, crossing + from_beyond[:, None])
            lost = jnp.sum(crossing * (both[:, :, None] - at_anchors[..., None]), axis=-1)
            excess = problem.chain.map(lambda x: _stop_loss(x, anchors))
            at_ruin = jnp.array([problem.payoff.cause != "oscillation", 0.0])[:, None, None]
            lost += (at_ruin - at_anchors) * excess
            rate = problem.chain.map(lambda surplus: surplus._claim_rate(0.0))
            flux = self.weights @ (self.net_drift * at_anchors - rate[:, None] * lost)
            mismatch = jnp.where(self.grows, mismatch, flux)
        return -divide(mismatch[0], mismatch[1])


def _tail(surplus: Surplus, levels: Array) -> Array:
    return jnp.zeros_like(levels) if surplus.claims is None else surplus.claims._tail(levels)


def _stop_loss(surplus: Surplus, levels: Array) -> Array:
    found = jnp.zeros_like(levels) if surplus.claims is None else surplus.claims._stop_loss(levels)
    return jnp.where(jnp.isfinite(found), found, 0.0)


def _log_jumps(surplus: Surplus) -> tuple[Array, Array]:
    """The yearly change in the log of the reserve by jumps, and the same without signs."""
    terms, zero = surplus._jumps(), jnp.zeros(())
    total = -sum((jax.grad(term.power_rate)(zero) for term in terms), zero)
    return total, sum((term.pace() for term in terms), zero)


def _power_tail(
    problem: MeshProblem,
    slope: Array,
    curvature: Array,
    switching: Array,
    weights: Array,
    fades: Array,
) -> tuple[Array, Array]:
    """The γ for which r^-γ solves the equation at large r, or the claims' tail index if less."""
    chain, pivot = problem.chain, jnp.argmax(weights)
    index = chain.tail_index()
    if chain.size == 1 and not chain.any(Surplus._jumps):
        decay = divide(2 * slope[0], curvature[0], jnp.inf) - 1
        steepest = jnp.where(index < _STEEPEST, index, _STEEPEST)
        return jnp.where(fades, jnp.where(decay < steepest, decay, steepest), 0.0), jnp.ones(1)
    log_steepest = jnp.log(jnp.where(index < _STEEPEST, index, _STEEPEST))
    # A harmless stand-in keeps NaN out of the gradient where no power tail applies.
    switching = jnp.where(fades, switching, -jnp.eye(chain.size))

    def gap(decay: Array) -> tuple[Array, Array]:
        def by_jumps(surplus: Surplus) -> Array:
            return sum((term.power_rate(decay) for term in surplus._jumps()), jnp.zeros(()))

        rates = decay * ((decay + 1) * curvature / 2 - slope) + chain.map(by_jumps)
        return perron_gap(switching + jnp.diag(jnp.where(fades, rates, 0.0)), pivot)

    def excess(log_decay: Array) -> Array:
        decay = jnp.exp(jnp.minimum(log_decay, 5.0))
        return jnp.maximum(gap(decay)[0] / decay, log_decay - log_steepest)

    decay = jnp.exp(increasing_root(excess, 0.0)[0])
    return jnp.where(fades, decay, 0.0), jnp.where(fades, gap(decay)[1], 1.0)
