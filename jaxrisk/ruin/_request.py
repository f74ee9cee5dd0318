"""A user's model and settings, converted and checked for their structure."""

import dataclasses
from typing import Any, Literal, TypedDict, get_args

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import optional_float, require_count, require_scalar
from jaxrisk._core.checks import Check
from jaxrisk._core.functions import Function, trace_functions
from jaxrisk._core.names import require_settings
from jaxrisk._jax.tracers import is_traced
from jaxrisk.distributions import Law
from jaxrisk.distributions.internal import condensed
from jaxrisk.ruin._model.arrivals import Cox, Renewal
from jaxrisk.ruin._model.chain import Model
from jaxrisk.ruin._model.mixing import MixedPoisson
from jaxrisk.ruin._model.surplus import Surplus

Cause = Literal["claim", "oscillation"]

_LIMITS = {"elements": (8, 512), "steps": (1, 100_000), "max_steps": (1, 10_000_000)}
_SAMPLE_TOLERANCE = 1e-6  # For less than this, a sample is not condensed.


class Options(TypedDict, total=False):
    """The numerical settings that every ruin solver takes as keywords. See `ruin.solve`."""

    tolerance: ArrayLike | None
    elements: int | None
    steps: int | None
    max_steps: int | None
    solver: diffrax.AbstractSolver | None


@dataclasses.dataclass(frozen=True)
class Resolution:
    """`Options` without the tolerance. A change in any of these recompiles."""

    elements: int | None = None
    steps: int = 16
    max_steps: int = 4096
    solver: diffrax.AbstractSolver | None = None
    condenses: bool = True  # Whether a very large sample may be condensed.


class Payoff(eqx.Module):
    """E[exp(-discount τ) weight(τ) penalty(reserve before, deficit); ruin from `cause` in time]."""

    discount: Array | None = None
    penalty: Function | None = None
    cause: Cause | None = eqx.field(static=True, default=None)
    power: int = eqx.field(static=True, default=0)  # The weight is τ to this power,
    from_horizon: bool = eqx.field(static=True, default=False)  # or (horizon - τ) to it.

    def __check_init__(self) -> None:
        if self.cause is not None and self.cause not in get_args(Cause):
            raise ValueError(f'cause is {self.cause!r}; give "claim", "oscillation" or None.')

    @property
    def is_probability(self) -> bool:
        return self.penalty is None and self.power == 0

    @property
    def is_plain(self) -> bool:
        return self.is_probability and self.discount is None and self.cause is None

    @property
    def killing(self) -> Array:
        return jnp.zeros(()) if self.discount is None else self.discount

    def without_claim(self) -> Array:
        """The penalty when the reserve reaches zero continuously."""
        if self.cause == "claim":
            return jnp.zeros(())
        return jnp.ones(()) if self.penalty is None else self.penalty(0.0, 0.0)


class Request(eqx.Module):
    model: Model
    payoff: Payoff
    horizon: Array | None
    regime: Array | None
    tolerance: Array | None
    floor: Array | None  # A probability is to keep its relative accuracy down to this.
    resolution: Resolution = eqx.field(static=True)
    mixing: Law | None = None  # Of a factor on the claim rate, over which the answer is averaged.

    @classmethod
    def of(
        cls,
        model: Model | MixedPoisson,
        horizon: ArrayLike | None,
        regime: ArrayLike | None,
        options: Options,
        payoff: Payoff | None = None,
        floor: Array | None = None,
    ) -> "Request":
        mixing, payoff = None, payoff or Payoff()
        if isinstance(model, MixedPoisson) and payoff.is_probability:
            if regime is not None:
                raise ValueError("A continuous mixing law has no regimes; leave regime out.")
            model, mixing = model.surplus, trace_functions(model.mixing)
        if isinstance(model := require_model(model), Renewal) and regime is not None:
            raise ValueError("A Renewal model has no regimes; leave regime out.")
        require_settings(options, Options)
        settings: dict[str, Any] = {k: v for k, v in options.items() if v is not None}
        for name, (least, most) in _LIMITS.items():
            if name in settings:
                settings[name] = require_count(settings[name], name, least, most)
        if not isinstance(settings.get("solver"), diffrax.AbstractAdaptiveSolver | None):
            raise ValueError(
                "solver must be an adaptive diffrax solver, such as diffrax.Kvaerno5()."
            )
        given = settings.pop("tolerance", None)
        tolerance = scalar(given, "tolerance")
        condenses = given is None or (not is_traced(given) and float(given) >= _SAMPLE_TOLERANCE)
        horizon, regime = scalar(horizon, "horizon"), scalar(regime, "regime")
        traced = trace_functions(condense(model, is_early=True) if condenses else model)
        resolution = Resolution(**settings, condenses=condenses)
        return cls(traced, payoff, horizon, regime, tolerance, floor, resolution, mixing)

    @property
    def is_timed(self) -> bool:
        """Whether the answer depends on when ruin comes."""
        payoff = self.payoff
        return self.horizon is not None or payoff.discount is not None or payoff.power > 0


def condense(model: Model, is_early: bool = False) -> Model:
    """The model with each very large sample of claims `condensed`."""

    def is_holder(node: Any) -> bool:
        return isinstance(node, Surplus | Renewal | Cox)

    def condense_claims(node: Any) -> Any:
        law = node.claims if is_holder(node) else None
        if law is None or (new := condensed(law, "claims", is_early)) is law:
            return node
        return eqx.tree_at(lambda x: x.claims, node, new)

    return jax.tree.map(condense_claims, model, is_leaf=is_holder)


def require_model(model: Model | MixedPoisson) -> Model:
    if isinstance(model, MixedPoisson):
        raise ValueError(
            "A continuous mixing law serves only for the probability of ruin, a capital or a "
            "premium. For this, give mixed_poisson a Discrete law."
        )
    if not isinstance(model, Model):
        kinds = ", ".join(f"ruin.{kind.__name__}" for kind in get_args(Model))
        raise ValueError(f"model must be one of {kinds}, not {model!r}.")
    return model


def capital_check(u: Array, may_be_negative: bool = False) -> Check:
    if may_be_negative:
        return Check(jnp.isfinite(u), "u is {0}; give a finite capital.", (u,))
    return Check((u >= 0) & (u < jnp.inf), "u is {0}; give a finite capital, zero or more.", (u,))


def scalar(value: ArrayLike | None, name: str) -> Array | None:
    if (number := optional_float(value, name)) is not None:
        require_scalar(number, name)
    return number
