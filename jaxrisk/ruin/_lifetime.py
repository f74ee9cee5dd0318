"""The expected time until ruin or the horizon, from the first moment of the time of ruin."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.checks import Check
from jaxrisk._core.undefined import undefined_where
from jaxrisk.ruin._methods.base import Method, Points
from jaxrisk.ruin._methods.mesh.far_field import FarField
from jaxrisk.ruin._methods.mesh.solve import MeshCurve
from jaxrisk.ruin._problem import Problem
from jaxrisk.ruin._questions import Finding, Question, as_points, result
from jaxrisk.ruin._request import Request, capital_check

# These stand for results without a derivative, until the solve is over.
_INFINITE, _AT_ONCE = -1.0, -2.0


@dataclasses.dataclass(frozen=True)
class Lifetime(Question):
    def of(self, request: Request, u: Array) -> Array:
        value = result(self, request, as_points(u), u.shape)
        if request.horizon is not None:
            return request.horizon - value
        is_infinite, is_at_once = value == _INFINITE, value == _AT_ONCE
        value = jnp.where(is_infinite, jnp.inf, jnp.where(is_at_once, 0.0, value))
        # From a capital of zero it jumps to infinity.
        return undefined_where(is_infinite, undefined_where(is_at_once, value, u), (request, u))

    def checks(self, request: Request, points: Points) -> list[Check]:
        return [capital_check(points)]

    def ask(self, method: Method, request: Request, points: Points) -> Finding:
        curve = method.solve(Problem.of(request))
        assert isinstance(curve, MeshCurve)
        reading, start, far = curve.read(points), curve.problem.start, curve.limit
        if not isinstance(far, FarField):
            return Finding(reading.value, points, reading, curve.checks())
        is_infinite = start @ ((far.doomed < 1) | far.critical) > 0
        # A start at zero with diffusion or a downward drift is ruin at once.
        drift, variance, _, _ = curve.problem.chain.coefficients(0.0, jnp.zeros(1))
        at_once = (points == 0) & (start @ ((drift >= 0) & (variance == 0))[:, 0] == 0)
        value = jnp.where(is_infinite, jnp.where(at_once, _AT_ONCE, _INFINITE), reading.value)
        checks = [check._replace(holds=check.holds | is_infinite) for check in reading.checks]
        error, allowed = (
            jnp.where(is_infinite, 0.0, reading.error),
            jnp.where(is_infinite, jnp.inf, reading.allowed),
        )
        reading = reading._replace(error=error, allowed=allowed, checks=checks)
        return Finding(value, points, reading, curve.status.checks())
