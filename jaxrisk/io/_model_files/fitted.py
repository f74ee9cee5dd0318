"""Laws that a model file fits to data, by maximum likelihood."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrisk import calibrate
from jaxrisk import distributions as dist
from jaxrisk._parameters import Parameters
from jaxrisk.io._model_files.reported import Claims, rate_counts
from jaxrisk.io._model_files.schema import (
    FILE,
    Node,
    Reader,
    call,
    constant,
    list_of,
    text,
    unit_name,
)
from jaxrisk.io._readers.claims import claim_sizes
from jaxrisk.io._tables.sheet import Sheet


def fitted_law(node: Node, read_law: Reader, read_rate: Reader) -> Any:
    """The fitted law of the claims that the model's rate counts."""

    def read(law: Node, file: str, threshold: Any = None, cap: Any = None, **rest: Any) -> Any:
        parameters, stated = rest.pop("parameters", None), rest.pop("rate_counts", None)
        sheet, sample = node.context.load(claim_sizes, file, **rest)
        claims = Claims(node, file, rest, sample, threshold, cap)
        footing = claims.footing(stated)

        def likelihood() -> calibrate.LossLikelihood:
            node.context.sheets[sheet] = f"{len(sample):,} claims, to fit {node.path}{footing.note}"
            return calibrate.LossLikelihood(sample, threshold=threshold, cap=cap)

        found = _fitted(node, likelihood, lambda: law.reread(read_law, {}), parameters)
        if node.path not in node.context.comparisons:
            node.context.comparisons[node.path] = claims.compare(found, footing, sheet, read_rate)
        return dist.Truncated(found, lower=threshold) if footing.is_reported else found

    keys = dict.fromkeys(["threshold", "cap"], constant) | {"column": text, "count": text}
    return call(read, **FILE, **keys, **_SHARED, law=_itself, rate_counts=rate_counts)(node)


def fitted_intensity(node: Node, read_intensity: Reader) -> Any:
    def read(intensity: Node, file: str, parameters: Any = None, **rest: Any) -> Any:
        def likelihood() -> calibrate.EventLikelihood:
            sheet, (ages, events, exposures) = node.context.load(_experience, file, **rest)
            node.context.sheets[sheet] = f"{events.sum():,.15g} events, to fit {node.path}"
            return calibrate.EventLikelihood(ages=ages + 0.5, events=events, exposures=exposures)

        return _fitted(node, likelihood, lambda: intensity.reread(read_intensity, {}), parameters)

    columns = dict.fromkeys(["age", "events", "exposure"], text)
    return call(read, **FILE, **columns, **_SHARED, intensity=_itself, unit=unit_name)(node)


def _itself(node: Node) -> Node:
    """A first guess, whose numbers are not the model's. It is read later, apart from them."""
    return node._replace(context=node.context.fresh(has_rows=False))


_SHARED = {"parameters": list_of(text)}


def _experience(
    path: Path,
    age: str = "age",
    events: str = "events",
    exposure: str = "exposure",
    unit: str | None = None,
    **options: Any,
) -> tuple[Sheet, np.ndarray]:
    sheet = Sheet.read(path, [age, events, exposure], options, records=True)  # pyright: ignore
    columns = [*map(sheet.quantities, [age, events]), sheet.quantities(exposure, unit, "Set unit")]
    for name, values in zip([age, events, exposure], columns, strict=True):
        sheet.require(values, name)
        sheet.reject(values < 0, name, "is negative")
    sheet.reject(columns[0] % 1 != 0, age, "is not a whole age")
    sheet.reject((columns[1] > 0) & (columns[2] == 0), exposure, "is zero, but there are events")
    if not sheet.accepted().any():
        sheet.raise_rejected()
    return sheet, np.stack(columns)[:, sheet.accepted()]


def _fitted(
    node: Node, likelihood: Callable[[], Any], guess: Callable[[], Any], chosen: Any
) -> Any:
    """The fit is made once. Its estimates then count as numbers of the file."""
    context = node.context
    if node.path not in context.fits:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = calibrate.fit(
                likelihood(), guess(), parameters=chosen and [_recounted(x, -1) for x in chosen]
            )
        if not found.status.ok:
            raise ValueError(
                found.status.message().replace(", or raise max_steps or tolerance", "")
            )
        paths = [
            f"{node.path}.{_recounted(name, 1)}".removesuffix(".value") for name in found.names
        ]
        context.fits[node.path] = found, dict(zip(paths, found.estimates.tolist(), strict=True))
    found, estimates = context.fits[node.path]
    values = [context.parameter(path, value) for path, value in estimates.items()]
    return Parameters(found.value, found.names).model(jnp.array(values))


def _recounted(name: str, shift: int) -> str:
    """A file counts the entries of a list from 1, and Python from 0. A table's are ages."""

    def place(match: re.Match[str]) -> str:
        numbers = (int(number) + shift for number in re.findall(r"\d+", match[0]))
        return "".join(f"[{x}]" for x in numbers) if shift > 0 else str(list(numbers))

    return re.sub(r"(?<!\bq)(\[[\d, ]+\])+", place, name)
