"""From a user's arguments to a checked answer. Every public function goes through here."""

import operator
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._numerics.arrays import as_float, require_scalar
from jaxrisk._numerics.checks import Check, accurate
from jaxrisk.ruin._chain import Chain
from jaxrisk.ruin._environments import ByCount, Model
from jaxrisk.ruin._problem import Options, Payoff, Problem, Resolution
from jaxrisk.ruin._solver import Estimate, estimate, pose

_LIMITS = {"elements": (8, 512), "steps": (1, 100_000), "max_steps": (1, 10_000_000)}
_MOST_UNKNOWNS = 16_000  # In one dense system, whose matrix then takes 2 GB.


class Request(NamedTuple):
    model: Model
    horizon: Array | None
    regime: Array | None
    tolerance: Array | None
    resolution: Resolution

    @classmethod
    def of(
        cls, model: Model, horizon: ArrayLike | None, regime: ArrayLike | None, options: Options
    ) -> "Request":
        if not isinstance(model, Model):
            kinds = ", ".join(f"ruin.{kind.__name__}" for kind in Model.__args__)
            raise ValueError(f"model must be one of {kinds}, not {model!r}.")
        if unknown := sorted(options.keys() - Options.__optional_keys__):
            known = ", ".join(sorted(Options.__optional_keys__))
            raise TypeError(f"{unknown[0]} is not an argument. The settings are {known}.")
        settings: dict[str, Any] = {k: v for k, v in options.items() if v is not None}
        for name, (least, most) in _LIMITS.items():
            if name in settings:
                value = settings[name]
                if not (hasattr(value, "__index__") and least <= value <= most):
                    raise ValueError(
                        f"{name} is {value!r}; give an integer from {least} to {most}."
                    )
                settings[name] = operator.index(value)
        if not isinstance(settings.get("solver"), diffrax.AbstractAdaptiveSolver | None):
            raise ValueError(
                "solver must be an adaptive diffrax solver, such as diffrax.Kvaerno5()."
            )
        tolerance = scalar(settings.pop("tolerance", None), "tolerance")
        horizon, regime = scalar(horizon, "horizon"), scalar(regime, "regime")
        return cls(model, horizon, regime, tolerance, Resolution(**settings))

    def problem(
        self, payoff: Payoff, floor: Array | None = None
    ) -> tuple[Problem, Array, list[Check]]:
        """The problem, the probability of each state at the start, and checks on the latter."""
        chain = Chain.of(self.model)
        problem = pose(chain, payoff, self.horizon, self.tolerance, self.resolution, floor)
        if (unknowns := problem.unknowns) > _MOST_UNKNOWNS:
            raise ValueError(
                f"{chain.width} regimes on this mesh make {unknowns} unknowns, and the limit is "
                f"{_MOST_UNKNOWNS}. Lower elements, or use fewer regimes."
            )
        return problem, *chain.start(self.regime)

    def estimate(
        self, payoff: Payoff, floor: Array | None = None
    ) -> tuple[Estimate, Array, list[Check]]:
        problem, start, start_checks = self.problem(payoff, floor)
        found, checks = estimate(problem)
        return found, start, checks + start_checks

    def judge(self, found: Estimate, start: Array, u: Array) -> "Verdict":
        """The solution at a vector of capitals, and whether it is within the tolerance."""
        problem, value = found.setting.problem, found.value(start, u)
        mesh, far = found.error(start, u)
        truncation = jnp.zeros_like(u)
        if isinstance(self.model, ByCount) and (probed := self.model._probed()) is not None:
            numbers, payoff = jax.lax.stop_gradient(((probed, *self[1:4]), problem.payoff))
            other, _, _ = Request(*numbers, self.resolution).estimate(payoff)
            truncation = jax.lax.stop_gradient(jnp.abs(other.value(start, u) - value))
        allowed = problem.allowed(value, found.typical)
        settings = "elements" if problem.horizon is None else "elements or steps"
        checks = [
            Check(
                found.finished,
                f"The integration needs more than {self.resolution.max_steps} steps. "
                "Raise max_steps or tolerance.",
            ),
            accurate(
                jnp.where(far > mesh, far, 0.0),
                allowed,
                "The result depends on reserves too large for any mesh, and may be infinite. "
                + ("Give a horizon" if problem.horizon is None else "Shorten the horizon")
                + ", or raise tolerance.",
            ),
            accurate(
                mesh + far,
                allowed,
                f"Raise {settings} (there are {problem.elements} elements), or tolerance.",
            ),
            accurate(mesh + far + truncation, allowed, "Raise max_count, or tolerance."),
        ]
        return Verdict(value, mesh + far + truncation, truncation, checks)


class Verdict(NamedTuple):
    value: Array
    error: Array
    truncation_error: Array
    checks: list[Check]


def scalar(value: ArrayLike | None, name: str) -> Array | None:
    if value is None:
        return None
    number = as_float(value, name)
    require_scalar(number, name)
    return number
