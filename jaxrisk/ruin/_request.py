"""A user's model and settings, converted and checked for their structure."""

from typing import Any, get_args

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._numerics.arrays import optional_float, require_count, require_scalar
from jaxrisk._numerics.checks import Check
from jaxrisk._numerics.functions import trace_functions
from jaxrisk._numerics.names import require_settings
from jaxrisk.ruin._arrivals import Renewal
from jaxrisk.ruin._chain import Model
from jaxrisk.ruin._problem import Options, Resolution

_LIMITS = {"elements": (8, 512), "steps": (1, 100_000), "max_steps": (1, 10_000_000)}


class Request(eqx.Module):
    model: Model
    horizon: Array | None
    regime: Array | None
    tolerance: Array | None
    resolution: Resolution = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: Model, horizon: ArrayLike | None, regime: ArrayLike | None, options: Options
    ) -> "Request":
        if isinstance(require_model(model), Renewal) and regime is not None:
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
        tolerance = scalar(settings.pop("tolerance", None), "tolerance")
        horizon, regime = scalar(horizon, "horizon"), scalar(regime, "regime")
        return cls(trace_functions(model), horizon, regime, tolerance, Resolution(**settings))


def require_model(model: Model) -> Model:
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
