"""What a ruin model file may say. A new law or model is one line in a table below."""

from typing import Any, NamedTuple

import numpy as np

from jaxrisk import distributions as dist
from jaxrisk import ruin
from jaxrisk.io._claims import claim_rate, claim_sizes
from jaxrisk.io._limits import require_within
from jaxrisk.io._schema import (
    FILE,
    Node,
    call,
    constant,
    date,
    flag,
    kinds,
    list_of,
    number,
    numbers,
    text,
    whole,
)


def _claims_file(node: Node, file: str, **arguments: Any) -> dist.Law:
    sheet, sample = node.context.load(claim_sizes, file, **arguments)
    node.context.sheets[sheet] = f"{len(sample):,} claims, with mean {sample.mean():,.6g}"
    # The factor is there to be differentiated: it stands for inflation of every claim.
    factor = node.context.parameter(f"{node.path}.size", 1.0)
    return dist.Scaled(dist.Empirical(sample), factor=factor)


def _rate_file(node: Node, file: str, column: str, **arguments: Any) -> Any:
    sheet, rate, (first, last) = node.context.load(claim_rate, file, column=column, **arguments)
    node.context.sheets[sheet] = f"{rate:,.6g} claims a year, from {first} to {last}"
    return node.context.parameter(node.path, rate)


def law(node: Node) -> dist.Law:
    return _LAWS(node)


_LAWS = kinds(
    {
        "exponential": call(dist.Exponential),
        "gamma": call(dist.Gamma),
        "weibull": call(dist.Weibull),
        "lognormal": call(dist.LogNormal),
        "pareto": call(dist.Pareto),
        "generalised_pareto": call(dist.GeneralisedPareto),
        "phase_type": call(dist.PhaseType, initial=numbers, generator=numbers),
        "discrete": call(dist.Discrete, values=numbers, probabilities=numbers),
        "empirical": call(dist.Empirical, sample=list_of(constant)),
        "mixture": call(dist.Mixture, laws=list_of(law), weights=numbers),
        "spliced": call(dist.Spliced, body=law, tail=law),
        "scaled": call(dist.Scaled, law=law),
        "layer": call(dist.Layer, law=law),
        "file": call(_claims_file, **FILE, column=text, count=text, signed=flag),
    }
)
_CLAIM_RATE = kinds(
    {"file": call(_rate_file, **FILE, column=text, count=text, start=date, end=date)},
    otherwise=number,
)


def _surplus(
    claim_rate: Any, claims: dist.Law, premium: Any = None, loading: Any = None, **terms: Any
) -> ruin.Surplus:
    if (premium is None) == (loading is None):
        raise ValueError("give either premium (a year) or loading (on the expected claims).")
    if premium is None:
        premium = (1 + loading) * claim_rate * claims.mean()
    return ruin.Surplus(premium=premium, claim_rate=claim_rate, claims=claims, **terms)


SURPLUS = call(_surplus, claim_rate=_CLAIM_RATE, claims=law)


class Questions(NamedTuple):
    """The section [ruin]. `settings` go to every solver."""

    target: float
    capital: float | None
    curve: np.ndarray | None
    settings: dict[str, Any]


def _questions(
    target: float = 0.005, capital: float | None = None, curve: Any = None, **settings: Any
) -> Questions:
    if not 0 < target < 1:
        raise ValueError(f"target is {target:g}; give a probability such as 0.005.")
    capitals = np.array([*([] if curve is None else curve), capital or 0.0])
    if not (valid := np.isfinite(capitals) & (capitals >= 0)).all():
        raise ValueError(f"a capital is {capitals[~valid][0]:g}; give a number, zero or more.")
    require_within("points on a curve", len(capitals) - 1, "curve")
    require_within("mesh elements", settings.get("elements", 0), "elements")
    if not settings.get("horizon", 1) > 0 or not settings.get("tolerance", 1) > 0:
        raise ValueError("horizon and tolerance must be above zero.")
    return Questions(target, capital, capitals[:-1] if len(capitals) > 1 else None, settings)


def _evenly(stop: float, start: float = 0.0, points: int = 21) -> np.ndarray:
    require_within("points on a curve", points, "points")
    return np.linspace(start, stop, points)


def _curve(node: Node) -> Any:
    evenly = call(_evenly, start=constant, stop=constant, points=whole)
    return evenly(node) if isinstance(node.value, dict) else list_of(constant)(node)


_QUESTIONS = call(
    _questions,
    **dict.fromkeys(["target", "capital", "horizon", "tolerance"], constant),
    curve=_curve,
    elements=whole,
)


class RuinModel:
    """A surplus that can be built again with other values of the file's numbers."""

    def __init__(self, root: Node) -> None:
        fields = root.fields(["currency", "surplus", "ruin"], required=["surplus"])
        self.context, self._node = root.context, fields["surplus"]
        self.currency = text(fields["currency"]) if "currency" in fields else "money"
        self.questions: Questions = _QUESTIONS(fields["ruin"]) if "ruin" in fields else _questions()
        self.surplus = self._node.read(SURPLUS)
        self.parameters = dict(self.context.parameters)

    def with_parameters(self, parameters: dict[str, Any]) -> ruin.Surplus:
        return self._node._replace(context=self.context.fresh(values=parameters)).read(SURPLUS)
