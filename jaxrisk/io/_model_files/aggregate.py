"""What a model file of total claims may say."""

from typing import Any, NamedTuple

from jaxrisk import aggregate
from jaxrisk.io._limits import require_within
from jaxrisk.io._model_files.asked import Asked
from jaxrisk.io._model_files.laws import CLAIM_RATE, law
from jaxrisk.io._model_files.schema import Node, call, constant, evenly, kinds, whole

_TERMS = {"rate": CLAIM_RATE, "claims": law, "steps": whole}
_TOTALS = kinds(
    {
        "poisson": call(aggregate.CompoundPoisson, **_TERMS),
        "negative_binomial": call(aggregate.CompoundNegativeBinomial, **_TERMS),
    },
    default="poisson",
)


class Questions(NamedTuple):
    """The section [aggregate]. `settings` go to every solver."""

    probability: Any
    retention: Any
    curve: list[float]
    settings: dict[str, Any]


def _questions(
    probability: Any = 0.995,
    retention: Any = None,
    curve: Any = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995, 0.999),
    **settings: Any,
) -> Questions:
    require_within("points on a curve", len(curve), "curve")
    require_within("cells of a transform", settings.get("cells", 0), "cells")
    for level in [*curve, probability]:
        if isinstance(level, float) and not 0 < level < 1:
            raise ValueError(f"a probability is {level:g}; give one such as 0.995.")
    return Questions(probability, retention, list(curve), settings)


_QUESTIONS = call(_questions, curve=evenly, tolerance=constant, cells=whole)


def read_aggregate(root: Node) -> Asked:
    found = Asked(root, ("total", _TOTALS), ("aggregate", _QUESTIONS))
    require_within("mesh elements", found.model._steps, f"{root.context.file}: steps")
    return found
