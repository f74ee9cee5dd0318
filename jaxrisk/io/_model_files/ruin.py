"""What a ruin model file may say. A new model is one line in a table below."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxrisk import distributions as dist
from jaxrisk import ruin
from jaxrisk._jax.tracers import is_traced
from jaxrisk.io._limits import require_within
from jaxrisk.io._model_files.asked import Asked
from jaxrisk.io._model_files.laws import CLAIM_RATE, law
from jaxrisk.io._model_files.schema import (
    Node,
    call,
    constant,
    evenly,
    flag,
    generator,
    kinds,
    list_of,
    number,
    numbers,
    whole,
)


def _priced(premium: Any, loading: Any, expected: Any) -> Any:
    if (premium is None) == (loading is None):
        raise ValueError("give either premium (a year) or loading (on the expected claims).")
    return (1 + loading) * expected() if premium is None else premium


def _surplus(premium: Any = None, loading: Any = None, **terms: Any) -> ruin.Surplus:
    if loading is not None and not {"claim_rate", "claims"} <= terms.keys():
        raise ValueError("a loading needs claim_rate and claims.")
    premium = _priced(premium, loading, lambda: terms["claim_rate"] * terms["claims"].mean())
    return ruin.Surplus(premium=premium, **terms)


def _renewal(waits: dist.Law, claims: dist.Law, premium: Any = None, loading: Any = None) -> Any:
    premium = _priced(premium, loading, lambda: claims.mean() / waits.mean())
    return ruin.Renewal(premium=premium, waits=waits, claims=claims)


def _cox(
    claims: dist.Law,
    levels: dist.Law,
    durations: dist.Law,
    premium: Any = None,
    loading: Any = None,
    stationary: bool = False,
) -> ruin.Cox:
    premium = _priced(premium, loading, lambda: claims.mean() * levels.mean())
    return ruin.Cox(
        premium=premium, claims=claims, levels=levels, durations=durations, stationary=stationary
    )


def _factor(node: Node) -> Any:
    return law(node) if isinstance(node.value, dict) else number(node)


def _models(node: Node) -> list[Any]:
    if isinstance(node.value, list):
        require_within("regimes or counts", len(node.value), f"{node.context.file}: {node.path}")
    return list_of(_model)(node)


def _model(node: Node) -> Any:
    return _MODELS(node)


_GROWTH = call(ruin.Growth, jump_factor=_factor)
_MODELS = kinds(
    {
        "surplus": call(
            _surplus,
            claim_rate=CLAIM_RATE,
            claims=law,
            volatility=number,
            investment=_GROWTH,
            inflation=_GROWTH,
            correlation=number,
            shocks=list_of(call(ruin.Shock, investment=_factor, inflation=_factor)),
        ),
        "regimes": call(ruin.Regimes, surpluses=_models, generator=generator, initial=numbers),
        "by_count": call(lambda surpluses: ruin.ByCount(surpluses), surpluses=_models),
        "renewal": call(_renewal, waits=law, claims=law),
        "cox": call(_cox, claims=law, levels=law, durations=law, stationary=flag),
    },
    default="surplus",
)


class Questions(NamedTuple):
    """The section [ruin]. `settings` go to every solver."""

    target: Any
    capital: Any
    curve: np.ndarray | None
    settings: dict[str, Any]
    horizons: list[float] | None  # If the file lists several. Infinity means ever.

    def by_horizon(self) -> dict[str, dict[str, Any]]:
        """The settings for each horizon, by the ending that it gives to the names of results."""
        if self.horizons is None:
            return {"": self.settings}
        return {
            f"_{t:g}y" if t < math.inf else "_ever": self.settings
            | ({"horizon": t} if t < math.inf else {})
            for t in self.horizons
        }


def _questions(
    target: Any = 0.005, capital: Any = None, curve: Any = None, **settings: Any
) -> Questions:
    horizons = settings.pop("horizon") if isinstance(settings.get("horizon"), list) else None
    found = Questions(target, capital, np.array(curve) if curve else None, settings, horizons)
    if is_traced(found):
        return found
    if not 0 < target < 1:
        raise ValueError(f"target is {target:g}; give a probability such as 0.005.")
    capitals = np.array([*(curve or []), capital or 0.0])
    if not (valid := np.isfinite(capitals) & (capitals >= 0)).all():
        raise ValueError(f"a capital is {capitals[~valid][0]:g}; give a number, zero or more.")
    require_within("points on a curve", len(capitals) - 1, "curve")
    require_within("mesh elements", settings.get("elements", 0), "elements")
    if min(settings.get("horizon", 1), settings.get("tolerance", 1), *horizons or []) <= 0:
        raise ValueError("horizon and tolerance must be above zero.")
    if horizons is not None and not 0 < len(found.by_horizon()) == len(horizons):
        raise ValueError(f"horizon is {horizons}; give one or more different horizons.")
    return found


def _horizon(node: Node) -> Any:
    return list_of(constant)(node) if isinstance(node.value, list) else number(node)


_QUESTIONS = call(
    _questions, horizon=_horizon, regime=whole, tolerance=constant, curve=evenly, elements=whole
)


def read_ruin(root: Node) -> Asked:
    return Asked(root, ("surplus", _model), ("ruin", _QUESTIONS))
