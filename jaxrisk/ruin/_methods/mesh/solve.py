"""The general method: the generator on a mesh of fixed shape, with one assembly and one solve."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrisk._core.arrays import within
from jaxrisk._core.checks import Check, Status, accurate
from jaxrisk._numerics.space.elements import Elements
from jaxrisk._numerics.space.tails import Tail
from jaxrisk.ruin._methods.base import Curve, Method, Points, Reading
from jaxrisk.ruin._methods.mesh import grading, series
from jaxrisk.ruin._methods.mesh.curve import Nodal, Piecewise
from jaxrisk.ruin._methods.mesh.domain import Domain
from jaxrisk.ruin._methods.mesh.far_field import FarField
from jaxrisk.ruin._methods.mesh.forever import solve_forever
from jaxrisk.ruin._methods.mesh.generator import Generator
from jaxrisk.ruin._methods.mesh.horizon import solve_by_steps
from jaxrisk.ruin._methods.mesh.periods import Periods
from jaxrisk.ruin._methods.mesh.problem import ORDER, MeshProblem
from jaxrisk.ruin._problem import Problem


@dataclasses.dataclass(frozen=True)
class Mesh(Method):
    name: ClassVar[str] = "mesh"

    is_fine: bool

    def solve(self, problem: Problem) -> "MeshCurve":
        problem = MeshProblem.tabulated(problem, self.is_fine)
        domain, checks = Domain.of(problem)
        if problem.horizon is None:
            limit, limit_checks = FarField.of(problem, domain)
            decay, beyond = limit.least_decay(problem), limit.decay
        else:
            limit, limit_checks = Periods.of(problem, domain.scale)
            by_returns = jnp.maximum(6 / (1 + domain.pace * problem.horizon), 0.5)
            decay, beyond = jnp.minimum(problem.chain.tail_index(), by_returns), jnp.zeros(())
        elements = Elements(domain.moving(grading.edges(problem, domain, decay)), ORDER)
        generator = Generator.of(problem, elements, domain.slip(elements.edges), beyond)
        if isinstance(limit, FarField):
            nodal = solve_forever(generator, domain, limit)
        else:
            nodal = _solve_by_horizon(generator, domain, limit)
        pieces = Piecewise.of(problem, elements, nodal.values)
        status = Status.of([*_function_checks(problem, domain), *checks, *limit_checks])
        errors = _errors(*jax.lax.stop_gradient((problem, domain, pieces, nodal)))
        return MeshCurve(problem, domain, limit, pieces, *errors, nodal.finished, status)


def _solve_by_horizon(generator: Generator, domain: Domain, periods: Periods) -> Nodal:
    problem, elements, run_off = generator.problem, generator.elements, domain.run_off

    def in_time() -> Nodal:
        if series.takes(problem):
            return series.solve_by_series(generator, domain)
        return solve_by_steps(generator, domain, periods)

    def directly() -> Nodal:
        assert run_off is not None
        assert generator.claims is not None
        backward = generator.derivatives[1]
        values, missed = run_off.probability(problem, elements, backward, generator.claims)
        nodal = Nodal.steady(elements, values[None], jnp.zeros_like(values[None]))
        return nodal._replace(passing=missed[None])

    return in_time() if run_off is None else jax.lax.cond(run_off.applies, directly, in_time)


def _errors(
    problem: MeshProblem, domain: Domain, pieces: Piecewise, nodal: Nodal
) -> tuple[Array, Array, Array]:
    """By element, the errors of the mesh and of its end. Then the typical size of the result.

    An element's own error shows in its last Legendre coefficients. It reaches the others only as
    that error times the relative error of the adjoint solution, which is resolved about as well.
    """
    elements, payoff, smooth = pieces.elements, problem.payoff, pieces.without_kinks()
    split = elements.split(nodal.values)
    sizes, changes = jnp.abs(split).max(axis=-1), split.max(axis=-1) - split.min(axis=-1)
    rough = elements.roughness(smooth)
    # Past a kink the coefficients fall slowly but alternate, so they do not all add up.
    higher = jnp.minimum(
        2 * elements.neglected(smooth), jnp.where(problem.is_atomic, 4, 20) * rough
    )
    own = 0.2 * rough + higher + 1e-11 * sizes
    if problem.horizon is not None and problem.claims.atoms.size:
        # With few claims, kinks travel, and the scheme damps the coefficients that would show them.
        expected = problem.chain.coefficients(0.0, jnp.zeros(1)).claim_rate.min() * problem.horizon
        own += 25 * problem.is_atomic * jnp.exp(jnp.minimum(4 - expected, 0.0)) * rough

    def spread(rough: Array) -> Array:
        return rough * jnp.minimum(
            jnp.where(problem.is_atomic, 3, 30) * rough / (changes + 1e-3 * sizes + 1e-300), 1.0
        )

    # The scheme keeps the moments of what it cannot resolve, so earlier roughness mostly fades.
    sent = (spread(rough) + 1e-3 * spread(nodal.passing)).max(axis=0)
    shares = jnp.minimum(sizes[..., None] / (sizes.max(axis=0) + 1e-300), 1.0)
    errors = own + shares @ sent + elements.split(nodal.time_error).max(axis=-1)

    typical = jnp.where(elements.edges[:-1] <= 4 * domain.scale, sizes, 0.0).max()
    if payoff.from_horizon and problem.horizon is not None:
        typical = problem.horizon**payoff.power
    errors += 2 * problem.grain * sizes
    return errors, elements.split(nodal.far_error).max(axis=-1), typical


def _function_checks(problem: MeshProblem, domain: Domain) -> Iterator[Check]:
    for name, term in ("premium", "_drift"), ("volatility", "_variance"):
        if any(f.name == name for f in problem.chain.functions):
            times = problem.times(65)[:, None]
            reserves = jnp.append(0.0, jnp.geomspace(1e-3 * domain.finest, domain.end, 64))
            values = problem.chain.map(
                lambda x, term=term, t=times, r=reserves: getattr(x, term)(t, r)
            )
            message = f"{name} gives {{0}} at t = {{1}} and a reserve of {{2}}; it must be finite."
            yield Check(jnp.isfinite(values), message, (values, times, reserves))
    for tails in (problem.claims, problem.gains):
        if tails.series.size:
            yield Check(
                jax.vmap(Tail.unresolved)(tails) <= (problem.tolerance + 1e-11) * domain.scale,
                "The survival function of claims is not smooth enough to integrate. "
                "Give its kinks, or raise tolerance.",
            )


class MeshCurve(Curve):
    problem: MeshProblem  # pyright: ignore
    domain: Domain
    limit: FarField | Periods  # What closes the equation: large reserves, or the horizon.
    pieces: Piecewise
    errors: Float[Array, "state element"]
    far_errors: Float[Array, "state element"]
    typical: Float[Array, ""]
    finished: Bool[Array, ""]
    status: Status

    def span(self) -> tuple[Array, Array]:
        unit, domain = self.problem.chain.unit(0.0), self.domain
        length = jnp.minimum(domain.bulk, domain.reach / domain.depth)
        return jax.lax.stop_gradient((unit * length, unit * domain.end))

    def checks(self) -> list[Check]:
        checks, problem = self.status.checks(), self.problem
        if problem.payoff.power and isinstance(self.limit, FarField):
            message = "The mean time to ruin is infinite: the reserve has no drift. Give a horizon."
            checks.append(Check(problem.start @ self.limit.critical == 0, message))
        if problem.horizon is not None:
            most = problem.resolution.max_steps
            message = f"The integration needs more than {most} steps. Raise max_steps or tolerance."
            checks.append(Check(self.finished, message))
        return checks

    def read(self, u: Points, start: Array | None = None) -> Reading:
        problem, elements = self.problem, self.pieces.elements
        start = problem.start if start is None else start
        x = u / problem.chain.unit(0.0)

        def mixed(by_state: Array) -> Array:
            return jnp.sum(start * by_state.T, axis=-1)

        value, at_infinity = mixed(self.pieces(problem, x)), 0.0
        if isinstance(self.limit, FarField) and problem.payoff.is_plain:
            at_infinity = mixed(self.limit.doomed)
            value = jnp.where(mixed(1 - self.limit.doomed) == 0, 1.0, value)
        if problem.payoff.is_probability:
            value = within(value, 0.0, 1.0)
        element = elements.locate(x)
        outside = jnp.where(x > elements.edges[-1], jnp.abs(value - at_infinity), 0.0)
        mesh, far = mixed(self.errors[:, element]), mixed(self.far_errors[:, element]) + outside

        allowed, is_forever = problem.allowed(value, self.typical), problem.horizon is None
        may_diverge = self.domain.is_capped | (problem.payoff.penalty is not None)
        usual = dataclasses.replace(problem, is_fine=False).elements
        checks = [
            accurate(
                jnp.where((far > mesh) & may_diverge, far, 0.0),
                allowed,
                "The result depends on reserves too large for any mesh, and may be infinite. "
                f"{'Give a' if is_forever else 'Shorten the'} horizon, or raise tolerance.",
            ),
            accurate(
                mesh + far,
                allowed,
                f"Raise elements (now {usual}){'' if is_forever else ' and steps'}, or tolerance.",
            ),
        ]
        return Reading(value, mesh + far, allowed, checks)
