"""What a model file may say of claims. A new law is one line in a table below."""

from typing import Any

from jaxrisk import distributions as dist
from jaxrisk.io._model_files.fitted import fitted_law
from jaxrisk.io._model_files.schema import (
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
)
from jaxrisk.io._readers.claims import claim_rate, claim_sizes


def _claims_file(node: Node, file: str, **arguments: Any) -> dist.Law:
    sheet, sample = node.context.load(claim_sizes, file, **arguments)
    node.context.sheets[sheet] = f"{len(sample):,} claims, with mean {sample.mean():,.6g}"
    # The factor is there to be differentiated: it stands for inflation of every claim.
    factor = node.context.parameter(f"{node.path}.factor", 1.0)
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
        "shifted": call(dist.Shifted, law=law),
        "truncated": call(dist.Truncated, law=law),
        "layer": call(dist.Layer, law=law),
        "fitted": lambda node: fitted_law(node, law, CLAIM_RATE),
        "file": call(_claims_file, **FILE, column=text, count=text, signed=flag),
    }
)
CLAIM_RATE = kinds(
    {"file": call(_rate_file, **FILE, column=text, count=text, start=date, stop=date)},
    otherwise=number,
)
