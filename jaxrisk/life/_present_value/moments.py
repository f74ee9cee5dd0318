"""Reserves and central moments in every state, solved backward over a mesh.

With the sum at risk R = b_jk + V_k - V_j, the central moments m(q) of the present value obey

    -dm_j(q)/dt = Σ_k μ_jk [E (R + X_k)^q - m_j(q) - q R m_j(q-1)] - q δ_j m_j(q),

where X_k has the central moments of state k. Nothing large cancels in them. Each order is linear
given the lower ones, and is solved by Radau collocation. For q = 2 the source is Σ μ R², and
splitting it gives Hattendorff's parts.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk._core.checks import Check, accurate
from jaxrisk._core.undefined import undefined_slope
from jaxrisk._jax.jacobians import by_forward_mode
from jaxrisk._numerics.dense import linear_solve
from jaxrisk._numerics.polynomials import radau_pair
from jaxrisk.life._methods.markov import input_checks
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._present_value.panels import (
    STAGES,
    Graph,
    Mesh,
    Panel,
    Report,
    Terms,
    cut,
    repeat,
    row,
    where,
)

T = TypeVar("T")

_DERIVATIVE_SLACK = 100.0
_ROUNDING = 1e-6  # A spread below this share of the reserves is accurate only in absolute terms.


class Loss(NamedTuple):
    """Whose present value it is."""

    policy: Policy
    basis: Basis
    t: Array
    state: str
    duration: Array
    premium: Array


def solve_on_mesh(
    function: Callable[..., T],
    loss: Loss,
    tolerance: Array,
    *args: Any,
    order: int = 2,
    yearly: bool = False,
    bulky: bool = False,
) -> tuple[T, list[Check]]:
    """`function(graph, mesh, tolerance, *args)`, made differentiable, and the checks so far."""
    checks = input_checks(loss.policy, loss.basis, loss.t, tolerance)
    valid = functools.reduce(jnp.logical_and, (jnp.all(check.holds) for check in checks))

    def solve(_: bool, loss: Loss, valid: Array, tolerance: Array, *args: Any) -> tuple[T, Report]:
        graph = Graph(loss.policy, loss.basis, loss.t, loss.state, loss.premium, yearly)
        mesh = cut(graph, order, tolerance, valid)
        found = function(graph, mesh, jax.lax.stop_gradient(tolerance), *args)
        undefined = undefined_slope(True, jnp.asarray(graph.equation.closing))
        return jax.tree.map(lambda x: x + undefined, found), Report.of(mesh)

    effort = loss.policy.term - loss.t
    found, report = by_forward_mode(solve, bulky)(loss, valid, tolerance, *args, effort=effort)
    return found, checks + report.checks(loss.policy.age)


def doubt(unsure: Callable[[T, T], Array], values: T) -> Array:
    """Zeros, whose derivative is NaN where `unsure(values, tangents)`. Only in forward mode."""

    @jax.custom_jvp
    def zeros(values: T) -> Array:
        # Made from the values, so that under vmap it is batched whenever its derivative is.
        return jnp.where(unsure(values, values), 0.0, 0.0)

    @zeros.defjvp
    def rule(primals: tuple[T], tangents: tuple[T]) -> tuple[Array, Array]:
        failed = unsure(*jax.lax.stop_gradient((primals[0], tangents[0])))
        return zeros(*primals), jnp.where(failed, jnp.nan, 0.0)

    return zeros(values)


class Step:
    """One panel, from the reserves at its end. The last stage is the panel's start.

    A state with a certain exit has no derivative: there the equation is the limit of a large force.
    `waits` are the discount factors from the panel's end to where each kind of claim is settled.
    """

    def __init__(
        self, graph: Graph, panel: Panel, rule: tuple[Any, Any], reserves: Array, waits: Array
    ) -> None:
        terms, self.width = graph.on(panel, 1 - rule[0])
        self._graph, self.integrate = graph, self.width * rule[1]
        self.closed = terms.certain[-1] @ graph.leaving > 0
        self.force = jnp.where(self.closed[graph.sources], terms.certain, terms.force)
        self._interest = jnp.where(self.closed, 0.0, terms.interest)
        self._weights = jnp.where(self.closed, np.eye(STAGES)[..., None], self.integrate[..., None])
        self._generator = jnp.einsum(
            "sm,mi,mj->sij", self.force, graph.leaving, graph.entering - graph.leaving
        )
        self.growth = self.integrate @ terms.interest[:, 0]
        waits = jnp.where(graph.settles(panel), 1.0, waits) * jnp.exp(-self.growth[:, None])
        lump = terms.lump + jnp.sum(waits[..., None] * terms.delayed, 1)
        feedback = self.leaving(terms.share) + jnp.where(self.closed, 0.0, terms.fee)
        paid = self.leaving(lump) + jnp.where(self.closed, 0.0, terms.rate)
        self.due, self.waits = graph.due(panel), waits[-1]
        self.reserves = self.solve(1, paid, reserves + self.due, feedback)
        self.terms: Terms = terms._replace(
            lump=lump + terms.share * self.reserves[:, graph.sources],
            rate=terms.rate + terms.fee * self.reserves,
        )

    def leaving(self, sizes: Float[Array, "stage move"]) -> Float[Array, "stage state"]:
        return (self.force * sizes) @ self._graph.leaving

    def solve(self, order: int, source: Array, last: Array, feedback: Any = 0.0) -> Array:
        """The stages of -y' = (M - order δ + feedback) y + source, for any trailing axis of y."""
        size = self._graph.size
        slope = self._generator + (feedback - order * self._interest)[..., None] * np.eye(size)
        coupling = jnp.einsum("sri,rij->sirj", self._weights, slope).reshape(STAGES * size, -1)
        system = jnp.diag(jnp.tile(~self.closed, STAGES).astype(float)) - coupling
        known = self._weights.reshape(self._weights.shape + (1,) * (source.ndim - 2)) * source
        known = known.sum(1) + jnp.where(self.closed, 0.0, last.T).T
        return linear_solve(system, known.reshape(STAGES * size, -1)).reshape(source.shape)


def backward(mesh: Mesh, step: Callable[[Array, Panel, T], T], last: T) -> T:
    """`step(place, panel, carry)` from the last panel to the first."""

    def turn(done: Array, carry: T) -> T:
        place = mesh.length - 1 - done
        return where(place >= 0, step(place, row(mesh.panels, place), carry), carry)

    return repeat(mesh.length, turn, last)


class _Carry(NamedTuple):
    reserves: Array
    waits: Array
    central: Float[Array, "order state"]  # From the second on.
    parts: Float[Array, "state part"]
    size: Array


def _sweep(graph: Graph, mesh: Mesh, order: int, years: int, rule: tuple[Array, Array]) -> _Carry:
    sources, targets = graph.sources, graph.targets

    def turn(_: Array, panel: Panel, old: _Carry) -> _Carry:
        step = Step(graph, panel, rule, old.reserves, old.waits)
        at_risk = step.terms.lump + step.reserves[:, targets] - step.reserves[:, sources]
        central, parts = [jnp.ones_like(step.reserves), jnp.zeros_like(step.reserves)], old.parts
        for q in range(2, order + 1):
            jumps = -q * at_risk * central[q - 1][:, sources]
            for p in range(1, q + 1):
                jumps += math.comb(q, p) * at_risk**p * central[q - p][:, targets]
            central.append(step.solve(q, step.leaving(jumps), old.central[q - 2]))
        if graph.anniversary is not None:
            this_year = jnp.arange(years) == jnp.minimum(panel.marks[graph.anniversary], years) - 1
            source = (step.force * at_risk**2)[:, None, :, None] * graph.leaving.T[..., None]
            parts = step.solve(2, (source * this_year).reshape(STAGES, graph.size, -1), parts)[-1]
        size = jnp.maximum(old.size, jnp.abs(step.reserves).max())
        return _Carry(step.reserves[-1], step.waits, jnp.stack(central[2:])[:, -1], parts, size)

    zeros, waits = jnp.zeros(graph.size), jnp.ones(len(graph.equation.delayed))
    central, parts = (
        jnp.zeros((order - 1, graph.size)),
        jnp.zeros((graph.size, years * len(sources))),
    )
    return backward(mesh, turn, _Carry(zeros, waits, central, parts, jnp.zeros(())))


class Moments(NamedTuple):
    mean: Array
    central: Float[Array, " order"]  # From the second on.
    parts: list[Float[Array, " year"]]  # Of the variance, for each transition and for interest.
    error: Array  # Relative to the larger of the moment and that power of the standard deviation.


def _moments(order: int, years: int, graph: Graph, mesh: Mesh, tolerance: Array) -> Moments:
    rules = jax.tree.map(jnp.asarray, radau_pair(STAGES))
    both = jax.vmap(functools.partial(_sweep, graph, mesh, order, years))(rules)
    mean, central = both.reserves[:, graph.first], both.central[:, :, graph.first]
    values, size = jnp.hstack([mean[:, None], central]), jax.lax.stop_gradient(both.size[0])
    spread = jnp.sqrt(jnp.abs(jax.lax.stop_gradient(central[0, 0]))) + _ROUNDING * size
    powers = np.arange(1, order + 1)
    scale = jnp.maximum(jnp.abs(values[0]), (spread + size * (powers == 1)) ** powers)
    error = jnp.max(jnp.abs(values[0] - values[1]) / jnp.where(scale > 0, scale, 1.0))

    def unsure(values: Any, tangents: Any) -> Array:
        (high, low), scale = tangents[0], values[1]
        # A derivative near zero is measured against how fast the reserves move.
        moving = jnp.abs(high) + scale * (1 + jnp.abs(tangents[2]) / (values[2] + 1e-300))
        return jnp.abs(high - low) > _DERIVATIVE_SLACK * jnp.maximum(values[3], 1e-10) * moving

    values = values[0] + doubt(unsure, (values, scale, both.size[0], tolerance))
    by_move = both.parts[0, graph.first].reshape(len(graph.sources), years)
    names = dict.fromkeys(graph.names)
    parts = [jnp.array([x == name for x in graph.names], float) @ by_move for name in names]
    return Moments(values[0], values[1:], parts, jax.lax.stop_gradient(error))


def moments(
    loss: Loss, order: int, tolerance: Array, years: int = 0
) -> tuple[Moments, list[Check]]:
    """The mean and the central moments up to `order`, and the variance's parts in `years`."""
    solve = functools.partial(_moments, max(order, 2), years)
    found, checks = solve_on_mesh(solve, loss, tolerance, order=order, yearly=years > 0)
    message = (
        "A moment of the present value is not finite. Look for an amount that is not finite when "
        "due, or for a q of one that is refunded in full; or use a larger unit of money."
    )
    checks.append(Check(jnp.isfinite(found.mean + found.central), message))
    remedy = "Raise tolerance=, or look for a pole in a function of age or time."
    return found, [*checks, accurate(found.error, tolerance, remedy)]
