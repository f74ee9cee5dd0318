"""The law of the perpetuity Z, from the generator of the surplus on the whole line.

G(y) = P(Z <= -y) is the chance that a reserve which starts at y, and is never stopped, runs off
to minus infinity. So AG = 0, with G = 1 at the far left and G = 0 at the far right. Two half-lines
are meshed from the reserve whose interest cancels the premium, where G may be singular.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk._core.arrays import clamp, divide, within
from jaxrisk._numerics.polynomials import gauss
from jaxrisk._numerics.space.convolution import shift_form
from jaxrisk._numerics.space.elements import Affine, Elements
from jaxrisk._numerics.space.remesh import equidistribute, interpolate, place_edges
from jaxrisk._numerics.space.tails import Tail
from jaxrisk.ruin._methods.mesh.operator import Operator
from jaxrisk.ruin._model.surplus import Surplus

_TRIAL_ORDER, _FINAL_ORDER = 10, 13  # Nodes in each element.
_MOST_TRIALS = 8
_FINEST = 1e-11  # The least element, relative to the centre's distance from zero.


def discount_rate(surplus: Surplus, k: Array | float) -> Array:
    """The μ with E U_t^k = exp(-μ t), where 1 / U is the real value of a unit invested."""
    drift, variance = surplus._returns().rates()
    by_jumps = sum(term.power_rate(k) for term in surplus._jumps())
    return k * (drift - (k + 1) * variance / 2) - by_jumps


def growth_rate(surplus: Surplus) -> Array:
    """The long-run growth of the logarithm of a unit invested."""
    return jax.grad(lambda k: discount_rate(surplus, k))(0.0)


class Line(eqx.Module):
    """The model with its claims tabulated, and a first guess at each half of the mesh."""

    surplus: Surplus  # Without claims, so that all claim laws share the compiled solver.
    claim_rate: Float[Array, ""]
    tails: Tail | None  # Of the claims, and of the gains if the law's structure allows them.
    centre: Float[Array, ""]
    decay: Float[Array, ""]  # The tails of Z fall at least as this power.
    cut_off: Float[Array, ""]  # The chance of a claim beyond the tables.
    logs: Float[Array, " point"]  # Of distances from the centre.
    wanted: Float[Array, "half stretch"]

    @staticmethod
    @eqx.filter_jit
    def of(surplus: Surplus) -> "Line":
        law, rate, tails = surplus.claims, surplus._claim_rate(0.0), None
        growth, slope = growth_rate(surplus), surplus._returns().rates()[0]
        premium = surplus._drift(0.0, 0.0)
        centre = -divide(premium, jnp.where(jnp.abs(slope) > growth / 100, slope, 0.0))
        powers = np.geomspace(0.01, 4.0, 48)
        exists = jax.vmap(lambda k: discount_rate(surplus, k) > 0)(powers)
        decay = jnp.where(exists, powers, powers[0]).max()
        net, noise, reach, cut_off = premium, surplus._variance(0.0, 0.0), 0.0, jnp.zeros(())
        if law is not None:
            signs, (values, weights) = np.array([1.0, -1.0][: 1 + law._signed]), law._atoms()

            def tabulate(sign: Array) -> Tail:
                knots = sign * law._knots() if law._continuous else jnp.zeros(0)
                if law._continuous:
                    further = np.arange(1, 17 + -(knots.size + 16) % 64).clip(max=24)
                    knots = jnp.append(knots, jax.lax.stop_gradient(knots).max() * 4.0**further)
                return Tail.of(
                    lambda z: law._beyond(sign * z, sign > 0), knots, sign * values, weights
                )

            tails = jax.lax.map(tabulate, signs)
            z, masses = jax.vmap(Tail.quadrature)(tails)
            capped = jnp.minimum(z, law._size() * (4 + rate / growth))
            net -= rate * signs @ jnp.sum(masses * capped, axis=1)
            noise += rate * jnp.sum(masses * capped**2)
            reach = jnp.where(masses * rate / growth > 1e-15, z, 0.0).max()
            decay = jnp.minimum(decay, jnp.minimum(*(end.tail_index for end in law._ends())))
            cut_off = jnp.abs(tails.series[:, -1:].sum(axis=-1)).sum() * rate / growth

        bulk = -net / growth
        swing = -jax.hessian(lambda k: discount_rate(surplus, k))(0.0)
        spread = jnp.sqrt((noise + swing * bulk**2) / (2 * growth))
        scale = jnp.abs(centre) + jnp.abs(bulk) + spread
        scale = jnp.where(scale > 0, scale, 1.0)
        spread = jnp.maximum(spread, 1e-6 * scale)
        decades = jnp.clip(9 / decay, 13 / jnp.maximum(decay, 1.0), 60.0)
        end = jnp.maximum(scale * 10**decades, 100 * reach)
        guess = _first_guess(bulk - centre, spread, end)
        economy = eqx.tree_at(
            lambda x: (x.claims, x.claim_rate), surplus, (None, None), is_leaf=lambda x: x is None
        )
        return Line(economy, rate, tails, centre, *jax.lax.stop_gradient((decay, cut_off, *guess)))

    def mesh(self, distances: Float[Array, "half edge"], order: int) -> Elements:
        return Elements(self.centre + jnp.append(-distances[0, :0:-1], distances[1]), order)

    def solve(self, elements: Elements) -> Float[Array, " node"]:
        surplus, nodes = self.surplus, elements.nodes
        forward, backward, second = elements.derivatives()
        drift, ones = surplus._drift(0.0, nodes)[None], jnp.ones((1, nodes.size))
        terms = [
            (jnp.where(drift >= 0, drift, 0.0), forward),
            (jnp.where(drift < 0, drift, 0.0), backward),
        ]
        if surplus._diffuses():
            terms.append((ones * surplus._variance(0.0, nodes) / 2, second))
        terms += [(ones, term.matrix(elements, jnp.ones(()))) for term in surplus._jumps()]
        if self.tails is not None:
            terms.append((ones * self.claim_rate, _claim_term(elements, self.tails)))
        none = jnp.zeros(1)
        operator = Operator(terms, None, none, None, none[None], none, 1)
        return operator.inverse()(operator.from_ruin(jnp.ones(()))[..., None])[0, :, 0]


def _first_guess(bulk: Array, spread: Array, end: Array) -> tuple[Array, Array]:
    """Elements go near the bulk of the law, and thin out by logarithms from there."""
    least = 1e-3 * spread
    near = jnp.abs(bulk) + spread * np.sinh(np.linspace(-6, 6, 97))
    distances = jnp.sort(jnp.append(jnp.geomspace(least, end, 193), jnp.clip(near, least, end)))
    offsets = (np.array([[-1.0], [1.0]]) * distances - bulk) / (3 * spread)
    slowly = jnp.arcsinh(jnp.arcsinh(offsets) / 2)
    logs = jnp.log(distances)
    return logs, 8 * jnp.abs(jnp.diff(slowly)) + 0.2 * jnp.diff(logs) + 1e-9


def _claim_term(elements: Elements, tails: Tail) -> Affine:
    mass = elements.weights
    forms = jax.lax.map(lambda tail: shift_form(elements, tail)[0], tails)
    matrix = (forms[0] + forms[1:].sum(axis=0).T) / mass[:, None]
    # Claims past the left end are what the rows lack. Far from it, that would be only rounding.
    claims, start = jax.tree.map(lambda x: x[0], tails), elements.edges[0]
    below = jnp.where(elements.nodes < start / 2, -forms[0].sum(axis=1) / mass, 0.0)
    if claims.series.size:
        below += jnp.where(elements.nodes < start / 2, 0.0, claims.smooth(elements.nodes - start))
    return Affine(matrix, below, jnp.zeros_like(mass))


class Curve(NamedTuple):
    elements: Elements
    values: Float[Array, " node"]

    def __call__(self, y: Float[Array, " point"]) -> Float[Array, " point"]:
        return self.elements.interpolate(self.values, y)


class Solved(NamedTuple):
    curve: Curve
    trial: Curve  # Of a lower order.
    errors: Float[Array, " element"]
    far_error: Float[Array, ""]

    def distribution(self, z: Array) -> tuple[Array, Array]:
        """H and its error. A certain Z is an atom at the centre, and counts from its own place."""
        elements = self.curve.elements
        y = clamp(-z.ravel(), elements.edges[0], elements.edges[-1])
        y -= jax.lax.stop_gradient(4e-16 * jnp.abs(y) + 1e-300)
        value, error = within(self.curve(y), 0, 1), self.errors[elements.locate(y)]
        return value.reshape(z.shape), error.reshape(z.shape)


def solve(line: Line, tolerance: Array, elements: int, relative: bool) -> Solved:
    """With `relative`, G above zero is found to that share of G(0)."""
    fixed, tolerance = jax.lax.stop_gradient((line, tolerance))
    return _finish(line, *_adapt(fixed, tolerance, jnp.asarray(relative), elements // 2))


@eqx.filter_jit
def _adapt(line: Line, tolerance: Array, relative: Array, count: int) -> tuple[Array, Array]:
    no_pins, finest = jnp.zeros(0), _FINEST * jnp.abs(line.centre)
    guess = jnp.pad(jnp.cumsum(line.wanted, axis=1), ((0, 0), (1, 0)))

    def move(edges: Array, errors: Array, guess: Array) -> Array:
        least = 0.3 * jnp.diff(interpolate(jnp.log(edges), line.logs, guess * count / guess[-1]))
        errors = jnp.where(edges[1:] > 100 * finest, errors, 0.0)
        edges = equidistribute(edges, errors, least, no_pins, 0.7 * _TRIAL_ORDER)
        return jnp.maximum(edges, finest * np.arange(count + 1))

    def attempt(state: tuple[Array, Array, tuple]) -> tuple[Array, Array, tuple]:
        done, distances, best = state
        elements = line.mesh(distances, _TRIAL_ORDER)
        values = line.solve(elements)
        at_zero = jnp.abs(elements.interpolate(values, jnp.zeros(1)))
        size = jnp.maximum(elements.split(jnp.abs(values)).min(axis=-1), at_zero) + 1e-200
        errors = elements.neglected(values) / (tolerance * jnp.where(relative, size, 1.0))
        excess = jnp.where(elements.widths > 100 * finest, errors, 0.0).max()
        is_better = (done == 0) | (excess < best[0])
        best = jax.tree.map(lambda *x: jnp.where(is_better, *x), (excess, distances, values), best)
        halves = jnp.stack([errors[count - 1 :: -1], errors[count:]])
        return done + 1, jax.vmap(move)(distances, halves, guess), best

    def is_unsettled(state: tuple[Array, Array, tuple]) -> Array:
        return (state[2][0] > 0.1) & (state[0] < _MOST_TRIALS)

    first = jax.vmap(lambda wanted: place_edges(line.logs, wanted, no_pins, count))(line.wanted)
    blank = jnp.array(jnp.inf), first, jnp.zeros(2 * count * _TRIAL_ORDER)
    return jax.lax.while_loop(is_unsettled, attempt, (jnp.array(0), first, blank))[2][1:]


@eqx.filter_jit
def _finish(line: Line, distances: Array, trial_values: Array) -> Solved:
    elements = line.mesh(distances, _FINAL_ORDER)
    curve = Curve(elements, line.solve(elements))

    line, fixed = jax.lax.stop_gradient((line, curve))
    trial, elements = Curve(line.mesh(distances, _TRIAL_ORDER), trial_values), fixed.elements
    local = np.concatenate([[1e-4], gauss(2 * _FINAL_ORDER)[0], [1 - 1e-4]])
    points = (elements.edges[:-1, None] + elements.widths[:, None] * local).ravel()
    errors = jnp.abs(fixed(points) - trial(points)).reshape(elements.count, -1).max(axis=1)
    # A power tail that is cut off at the end is short by what it would be there.
    inner = fixed(line.centre + np.array([-1, 1]) * distances[:, -1] / 16)
    left, right = jnp.abs(inner - np.array([1, 0])) / (16**line.decay - 1)
    errors += (left + 1e-13) * elements.split(jnp.abs(fixed.values)).max(axis=1)
    far_error = right + line.cut_off
    return Solved(curve, trial, errors + far_error, left + far_error)
