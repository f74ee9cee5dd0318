"""What a life model file may say. A new intensity or payment is one line in a table below."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array

from jaxrisk import life
from jaxrisk._numerics.arrays import as_float
from jaxrisk.io._curves import read_curve
from jaxrisk.io._improvement import read_improvement
from jaxrisk.io._life_tables import read_life_table
from jaxrisk.io._limits import require_within
from jaxrisk.io._schema import (
    FILE,
    Node,
    Reader,
    call,
    constant,
    flag,
    kinds,
    list_of,
    number,
    numbers,
    state,
    text,
    whole,
)

SECTIONS = ("interest", "transitions", "policy", "valuation")


def _file(reader: Callable[..., Any], **settings: Reader) -> Reader:
    def load(node: Node, file: str, **arguments: Any) -> Any:
        return node.context.load(reader, file, **arguments)

    return call(load, **FILE, **settings)


def _improvement_file(node: Node, file: str, base_year: int, **arguments: Any) -> Any:
    return node.context.load(read_improvement, file, base_year=base_year, **arguments)


def _states(node: Node) -> Any:
    return list_of(state)(node) if isinstance(node.value, list) else state(node)


def _frequency(node: Node) -> int | None:
    if node.value == "continuous":
        return None
    frequency = whole(node)
    require_within("payments a year", frequency, f"{node.context.file}: {node.path}")
    return frequency


def intensity(node: Node) -> Any:
    return _INTENSITIES(node)


_SCALE = call(_improvement_file, **FILE, base_year=whole, table=whole, column=text, unit=text)
_INTENSITIES = kinds(
    {
        "gompertz": call(life.Gompertz),
        "makeham": call(life.Makeham),
        "table": call(
            life.LifeTable,
            **dict.fromkeys(["ages", "q", "select_ages", "select"], numbers),
            fractional=text,
        ),
        "duration_table": call(
            life.DurationTable, **dict.fromkeys(["ages", "durations", "force"], numbers), by=text
        ),
        "at_duration": call(life.AtDuration),
        "scaled": call(life.Scaled, intensity=intensity),
        "shifted": call(life.Shifted, intensity=intensity),
        "improved": call(life.Improved, intensity=intensity, factor=_SCALE),
        "file": _file(
            read_life_table,
            **dict.fromkeys(["column", "measure", "unit", "gaps", "fractional"], text),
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
        "file": _file(
            read_curve,
            **dict.fromkeys(["column", "maturity", "unit", "rates", "compounding"], text),
            extrapolation=text,
        ),
    },
    default="flat",
)

_TERMS = {"state": _states, "source": _states, "target": _states, "frequency": _frequency}
_PAYMENTS = list_of(
    kinds(
        {
            "annuity": call(life.Annuity, **_TERMS, arrears=flag),
            "insurance": call(life.Insurance, **_TERMS),
            "endowment": call(life.Endowment, **_TERMS),
            "reserve_refund": call(life.ReserveRefund, **_TERMS),
            "reserve_fee": call(life.ReserveFee, **_TERMS),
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


def read_case(sections: dict[str, Node]) -> Case:
    """The nodes share a context, which learns the states here."""
    node = sections["transitions"]
    transitions: dict[tuple[str, str], Node] = {}
    for fields in list_of(lambda entry: entry.fields(*[["from", "to", "intensity"]] * 2))(node):
        key = text(fields["from"]), text(fields["to"])
        if key in transitions:
            raise fields["to"].error("the transition {}→{} comes twice.".format(*key))
        transitions[key] = fields["intensity"]
    node.context.states = tuple(dict.fromkeys(name for key in transitions for name in key))
    require_within("states", len(node.context.states), node.context.file)
    intensities = {key: field.read(intensity) for key, field in transitions.items()}
    interest = sections["interest"].read(_INTEREST)
    try:
        basis = life.Basis(intensities, interest)
    except ValueError as error:
        raise node.error(str(error)) from None
    valuation = sections["valuation"].read(_VALUATION) if "valuation" in sections else Valuation()
    return Case(sections["policy"].read(_POLICY), basis, valuation)
