"""What is asked of a surplus simulation."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core.arrays import require_count
from jaxrisk._core.checks import Check, Status
from jaxrisk.ruin import ByCount, Cox, Renewal
from jaxrisk.ruin.internal import Model, require_model, scalar
from jaxrisk.simulate._sampling import (
    MOST_DRAWS,
    as_key,
)
from jaxrisk.simulate._surplus.process import Process

MAX_STEPS = 1_000_000


class Run(eqx.Module):
    """A user's model and settings, converted and checked for their structure."""

    model: Model
    horizon: Array
    regime: Array | None
    key: PRNGKeyArray
    step: Array | None
    max_steps: Array

    @classmethod
    def of(cls, model: Any, horizon: Any, regime: Any, seed: Any, step: Any, most: Any) -> "Run":
        require_model(model)
        if regime is not None and isinstance(model, Renewal):
            raise ValueError("A Renewal model has no regimes; leave regime out.")
        if regime is not None and isinstance(model, Cox) and not _is_markov(model):
            raise ValueError(
                "A Cox model has regimes only with Discrete levels and phase-type durations; "
                "leave regime out."
            )
        if (horizon := scalar(horizon, "horizon")) is None:
            raise ValueError("A simulation cannot run forever; give a horizon, or importance=True.")
        regime, step = scalar(regime, "regime"), scalar(step, "step")
        most = jnp.asarray(require_count(most, "max_steps", 1, MOST_DRAWS))
        return cls(model, horizon, regime, as_key(seed), step, most)

    def process(self, checks: list[Check]) -> tuple[Process, Status]:
        return Process.of(self.model, self.horizon, self.regime, self.step, self.max_steps, checks)

    def probed(self) -> "Run | None":
        """The run against which a truncation of the claim count is tested."""
        model = self.model._probed() if isinstance(self.model, ByCount) else None
        return None if model is None else dataclasses.replace(self, model=model)


def _is_markov(model: Cox) -> bool:
    return not model.levels._continuous and model.durations._phase_type() is not None
