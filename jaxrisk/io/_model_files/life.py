"""What a life model file may say. A new intensity or payment is one line in a table below."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxrisk import life
from jaxrisk._core.arrays import as_float
from jaxrisk._jax.tracers import is_traced
from jaxrisk.io._limits import require_within
from jaxrisk.io._model_files import options
from jaxrisk.io._model_files.fitted import fitted_intensity
from jaxrisk.io._model_files.schema import (
    FILE,
    Node,
    Reader,
    among,
    by_column,
    call,
    constant,
    flag,
    generator,
    kinds,
    list_of,
    number,
    numbers,
    state,
    text,
    whole,
)
from jaxrisk.io._names import fold
from jaxrisk.io._readers.curves import read_curve
from jaxrisk.io._readers.improvement import ImprovementScale, read_improvement
from jaxrisk.io._readers.life_tables import read_life_table
from jaxrisk.io._tables.account import notice
from jaxrisk.life.internal import states_of

SECTIONS = ("interest", "policy", "transitions", "lives", "exit", "valuation", "technical")


def _file(reader: Callable[..., Any], **settings: Reader) -> Reader:
    def load(node: Node, file: str, **arguments: Any) -> Any:
        return node.context.load(reader, file, **arguments)

    return call(load, **FILE, **settings)


def _improvement_file(node: Node, file: str, base_year: int, **arguments: Any) -> Any:
    return node.context.load(read_improvement, file, base_year=base_year, **arguments)


def _improved(
    node: Node, intensity: Any, rate: Any = None, base_year: Any = None, factor: Any = None
) -> life.Improved:
    """Warns, on the first reading, of a scale that lacks ages which its table has."""
    limits = factor.only_ages if isinstance(factor, ImprovementScale) else None
    if limits and isinstance(intensity, life.LifeTable) and not is_traced(intensity.ages):
        ages, (first, last) = np.asarray(intensity.ages), limits
        if (ages[0] < first or ages[-1] > last) and node.path not in node.context.warned:
            node.context.warned.add(node.path)
            notice(
                f"{node.context.file}: {node.path}: the scale of improvement has the ages {first} "
                f"to {last}, and the table {ages[0]:g} to {ages[-1]:g}. For a policy that needs "
                'the others, give the scale beyond = "nearest" or "zero".'
            )
    return life.Improved(intensity, rate=rate, base_year=base_year, factor=factor)


def _states(node: Node) -> Any:
    if isinstance(node.value, list):
        return list_of(state)(node)
    status = node.context.statuses.get(fold(node.value)) if isinstance(node.value, str) else None
    return status or state(node)


def _frequency(node: Node) -> int | None:
    if fold(str(node.value)) == "continuous":
        return None
    frequency = whole(node)
    require_within("payments a year", frequency, f"{node.context.file}: {node.path}")
    return frequency


def intensity(node: Node) -> Any:
    return _INTENSITIES(node)


_SCALE = call(
    _improvement_file, **FILE, base_year=whole, table=whole, column=text, unit=text, beyond=text
)
_INTENSITIES = kinds(
    {
        "gompertz": call(life.Gompertz),
        "makeham": call(life.Makeham),
        "table": call(
            life.LifeTable,
            **dict.fromkeys(["ages", "q", "select_ages", "select"], numbers),
            fractional=text,
            past_select=text,
        ),
        "duration_table": call(
            life.DurationTable, **dict.fromkeys(["ages", "durations", "force"], numbers), by=text
        ),
        "at_duration": call(life.AtDuration),
        "scaled": call(life.Scaled, intensity=intensity),
        "shifted": call(life.Shifted, intensity=intensity),
        "improved": call(_improved, intensity=intensity, factor=_SCALE),
        "fitted": lambda node: fitted_intensity(node, intensity),
        "file": _file(
            read_life_table,
            **dict.fromkeys(
                ["column", "measure", "unit", "gaps", "fractional", "past_select"], text
            ),
            year=whole,
            table=whole,
        ),
    },
    otherwise=number,
)

_CURVE = {**dict.fromkeys(["maturities", "annual", "force"], numbers), "extrapolation": text}
_INTEREST = kinds(
    {
        "flat": call(life.Interest),
        "spot": call(life.SpotCurve, **_CURVE),
        "forward": call(life.ForwardCurve, **_CURVE),
        "markov": call(
            life.MarkovInterest, annual=numbers, force=numbers, generator=generator, regime=whole
        ),
        "file": _file(
            read_curve,
            **dict.fromkeys(["column", "maturity", "unit", "rates", "compounding"], text),
            extrapolation=text,
        ),
    },
    default="flat",
)

_TERMS = dict.fromkeys(["state", "source", "target"], _states) | {
    "frequency": by_column(_frequency)
}
_OF_RESERVE = call(options.of_reserve, basis=lambda x: among(x, ["own", "technical"], "basis"))


def _size(node: Node, special: dict[str, Reader] | None = None) -> Any:
    """A number in any of its forms, or a table with a `kind`."""
    return kinds(special or {"reserve": _OF_RESERVE})(node) if node.has("kind") else number(node)


def _factor(node: Node) -> Any:
    return _size(node, {"free_policy": call(options.free_policy)})


_PAYMENTS = list_of(
    kinds(
        {
            "annuity": call(life.Annuity, **_TERMS, arrears=flag, rate=_size),
            "insurance": call(life.Insurance, **_TERMS, amount=_size),
            "endowment": call(life.Endowment, **_TERMS, amount=_size),
            "reserve_refund": call(life.ReserveRefund, **_TERMS),
            "reserve_fee": call(life.ReserveFee, **_TERMS),
            "conversion": call(life.Conversion, **_TERMS, factor=_factor),
        }
    )
)
_POLICY = call(
    life.Policy,
    state=state,
    **dict.fromkeys(["benefits", "expenses", "premiums", "commissions"], _PAYMENTS),
)


class Valuation(eqx.Module):
    """The section [valuation]: where a policy is now, and its premium if that is already set."""

    t: Array
    duration: Array
    premium: Array | None
    state: str | None = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)

    def __init__(
        self,
        t: Any = 0.0,
        state: str | None = None,
        duration: Any = 0.0,
        premium: Any = None,
        tolerance: float | None = None,
    ) -> None:
        self.t, self.duration = as_float(t, "t"), as_float(duration, "duration")
        self.premium = None if premium is None else as_float(premium, "premium")
        self.state, self.tolerance = state, tolerance


_VALUATION = call(Valuation, state=state, tolerance=constant)


class Case(eqx.Module):
    """All that one row of the policies stands for."""

    policy: life.Policy
    basis: life.Basis
    valuation: Valuation
    technical: life.Basis | None = None

    def pricing(self) -> tuple[life.Policy, life.Basis]:
        """What the premium is set on."""
        if self.technical is None:
            return self.policy, self.basis
        return options.technical_policy(self.policy, self.technical), self.technical

    def contract(self, premium: Any) -> life.Policy:
        """The policy, with what it reads of the technical basis solved."""
        if self.technical is None:
            return self.policy
        return options.with_technical_reserves(self.policy, self.technical, premium)


def read_case(sections: dict[str, Node]) -> Case:
    """The nodes share a context, which learns the states here."""
    node = sections["policy"]._replace(path="")
    if ("transitions" in sections) == ("lives" in sections):
        raise node.error("give the intensities under either [[transitions]] or [lives].")
    if "lives" in sections:
        intensities = _lives(sections["lives"])
    else:
        intensities = _transitions(sections["transitions"])
    interest = sections["interest"].read(_INTEREST)
    try:
        basis = life.Basis(intensities, interest)
    except ValueError as error:
        raise node.error(str(error)) from None
    valuation = sections["valuation"].read(_VALUATION) if "valuation" in sections else Valuation()
    policy = sections["policy"].read(_POLICY)
    if "exit" in sections:

        def ended(amount: Any = None, **rule: Any) -> tuple[life.Policy, life.Basis]:
            return life.Exit(**rule).apply(policy, basis, amount)

        policy, basis = call(ended, within=_states, durations=_by_state)(sections["exit"])
    technical = _technical(sections["technical"]) if "technical" in sections else None
    try:
        options.require_technical(policy, technical)
    except ValueError as error:
        raise node.error(str(error)) from None
    if technical is not None and "exit" in sections:
        raise node.error("[technical] cannot be combined with [exit]. Write the exit as states.")
    return Case(policy, basis, valuation, technical)


def _technical(node: Node) -> life.Basis:
    """A second basis, on some of the states of the first."""
    fields, found = node.fields(*[["interest", "transitions"]] * 2), {}
    for entry in list_of(lambda x: x.fields(*[["from", "to", "intensity"]] * 2))(
        fields["transitions"]
    ):
        key = state(entry["from"]), state(entry["to"])
        if key in found:
            raise entry["to"].error("the transition {}→{} comes twice.".format(*key))
        found[key] = entry["intensity"]._replace(path="technical." + "→".join(key)).read(intensity)
    interest = fields["interest"].read(_INTEREST)
    try:
        return life.Basis(found, interest)
    except ValueError as error:
        raise node.error(str(error)) from None


def _set_states(node: Node, states: tuple[str, ...]) -> None:
    require_within("states", len(states), node.context.file)
    node.context.states = states


def _transitions(node: Node, owner: str = "") -> dict[tuple[str, str], Any]:
    found: dict[tuple[str, str], Node] = {}
    for fields in list_of(lambda entry: entry.fields(*[["from", "to", "intensity"]] * 2))(node):
        key = text(fields["from"]), text(fields["to"])
        if key in found:
            raise fields["to"].error("the transition {}→{} comes twice.".format(*key))
        found[key] = fields["intensity"]._replace(path=owner + "→".join(key))
    _set_states(node, tuple(dict.fromkeys(name for key in found for name in key)))
    return {key: field.read(intensity) for key, field in found.items()}


def _lives(node: Node) -> dict[tuple[str, str], Any]:
    """Each life is its mortality, or a list of transitions."""
    if not isinstance(node.value, dict) or len(node.value) < 2:
        raise node.expected("a table with two or more lives")
    graphs, count = {}, 1
    for name in node.value:
        if isinstance((own := node.child(name)).value, list):
            graphs[name] = _transitions(own, f"{own.path}.")
        else:
            graphs[name] = {("alive", "dead"): own.read(intensity)}
        count *= len(states_of(graphs[name]))
    require_within("states", count, node.context.file)
    lives = life.Lives(**graphs)
    _set_states(node, every := lives.states())
    if all("dead" in states_of(graph) for graph in graphs.values()):
        node.context.statuses = {
            "allalive": lives.all_alive,
            "anyalive": lives.any_alive,
            "anydead": tuple(x for x in every if x not in lives.all_alive),
            "alldead": tuple(x for x in every if x not in lives.any_alive),
        }
    return lives.intensities


def _by_state(node: Node) -> dict[str, Any]:
    return {name: field.read(number) for name, field in node.fields(node.context.states).items()}
