"""A solved problem: its value and error at any capital, and whether they are good enough."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._numerics.arrays import within
from jaxrisk._numerics.checks import Check, Status, accurate
from jaxrisk.ruin._curve import Curve
from jaxrisk.ruin._environments import ByCount
from jaxrisk.ruin._far_field import FarField
from jaxrisk.ruin._problem import Payoff
from jaxrisk.ruin._request import Request
from jaxrisk.ruin._setting import Setting, prepare
from jaxrisk.ruin._solver import Final, adapt, finish

_ROUNDING = 1e-12
_ABSOLUTE = np.ones(())  # As a floor: no probability needs relative accuracy.

Points = Float[Array, " point"]


class Verdict(NamedTuple):
    value: Array
    error: Array
    truncation_error: Array
    checks: list[Check]


def value_at(setting: Setting, curve: Curve, u: Points) -> Points:
    problem, start = setting.problem, setting.start
    values = start @ curve(problem, u / problem.chain.unit(0.0))
    if isinstance(setting.limit, FarField) and problem.payoff.is_plain:
        values = jnp.where(start @ (1 - setting.limit.doomed) == 0, 1.0, values)
    if setting.lattice is not None:
        values = jnp.where(setting.lattice.covers(u), setting.lattice.probability(u), values)
    if problem.payoff.is_probability:
        values = within(values, 0.0, 1.0)
    return values


class Estimate(NamedTuple):
    request: Request  # So that a failure makes the derivative in every input NaN.
    setting: Setting
    status: Status  # Of the input.
    final: Final
    probe: "Estimate | None"  # With another model for the claim counts past the truncation.

    @classmethod
    def of(cls, request: Request, payoff: Payoff, floor: ArrayLike = _ABSOLUTE) -> "Estimate":
        setting, status = prepare(request, payoff, jax.lax.stop_gradient(jnp.asarray(floor)))
        final = finish(setting, adapt(setting, status.ok))
        return cls(request, setting, status, final, probe_of(request, payoff))

    def value(self, u: Points) -> Points:
        return value_at(self.setting, self.final.curve, u)

    def judge(self, u: Points) -> Verdict:
        """The checks are those on the accuracy alone."""
        problem, value = self.setting.problem, self.value(u)
        mesh, far = jax.lax.stop_gradient(self._errors(u, value))
        truncation = jnp.zeros_like(u)
        if self.probe is not None:
            truncation = jax.lax.stop_gradient(jnp.abs(self.probe.value(u) - value))
        allowed = problem.allowed(value, self.final.typical)
        is_forever = problem.horizon is None
        may_diverge = self.setting.domain.is_capped | (problem.payoff.penalty is not None)
        checks = [
            Check(
                self.final.finished,
                f"The integration needs more than {problem.resolution.max_steps} steps. "
                "Raise max_steps or tolerance.",
            ),
            accurate(
                jnp.where((far > mesh) & may_diverge, far, 0.0),
                allowed,
                "The result depends on reserves too large for any mesh, and may be infinite. "
                f"{'Give a' if is_forever else 'Shorten the'} horizon, or raise tolerance.",
            ),
            accurate(
                mesh + far,
                allowed,
                f"Raise elements (now {problem.elements}){'' if is_forever else ' and steps'}, "
                "or tolerance.",
            ),
            accurate(mesh + far + truncation, allowed, "Raise max_count, or tolerance."),
        ]
        return Verdict(value, mesh + far + truncation, truncation, checks)

    def _errors(self, u: Points, value: Points) -> tuple[Points, Points]:
        """Those of the mesh, and of its end."""
        setting, elements = self.setting, self.final.curve.elements
        x, start, limit = u / setting.problem.chain.unit(0.0), setting.start, setting.limit
        element = elements.locate(x)
        is_settled = isinstance(limit, FarField) and setting.problem.payoff.is_plain
        at_infinity = start @ limit.doomed if is_settled else 0.0  # pyright: ignore
        outside = jnp.where(x > elements.edges[-1], jnp.abs(value - at_infinity), 0.0)
        mesh = start @ self.final.errors[:, element]
        far = start @ self.final.far_errors[:, element] + outside
        if setting.lattice is None:
            return mesh, far
        is_exact = setting.lattice.covers(u)
        return jnp.where(is_exact, _ROUNDING, mesh), jnp.where(is_exact, 0.0, far)


def probe_of(request: Request, payoff: Payoff) -> Estimate | None:
    if not isinstance(request.model, ByCount) or (model := request.model._probed()) is None:
        return None
    return Estimate.of(*jax.lax.stop_gradient((dataclasses.replace(request, model=model), payoff)))
