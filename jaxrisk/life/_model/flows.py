"""The one form in which solvers see a payment: a rate, an amount on a transition, or on dates."""

import abc
import copy
import enum
import numbers
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import require_scalar
from jaxrisk._core.checks import Check, finite, non_negative
from jaxrisk._core.functions import Function, number_or_function
from jaxrisk._printing import with_numbers
from jaxrisk.life._model.basis import Transition
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.intensities import ByDuration, ByReserve

Amount = ArrayLike | Callable[..., Any] | ByDuration | ByReserve
Size = Array | Function | ByDuration | ByReserve
States = str | Sequence[str]
Part = TypeVar("Part", bound=eqx.Module)


class Timing(enum.Enum):
    CONTINUOUS = enum.auto()  # A yearly rate, while in a state.
    INSTALMENTS = enum.auto()  # A yearly rate, in equal parts on dates.
    DATE = enum.auto()
    TRANSITION = enum.auto()


class Measure(enum.Enum):
    """What a flow's size stands for."""

    MONEY = enum.auto()
    SHARE = enum.auto()  # Of the reserve of the state that pays or is left.
    FACTOR = enum.auto()  # On all later payments.


class Flow(NamedTuple):
    """A payment while in `states`, or on leaving them for `targets`.

    The other fields mean what they do in `Annuity`, `Insurance` and `Endowment`.
    """

    timing: Timing
    states: tuple[str, ...]
    size: Size
    size_name: str
    targets: tuple[str, ...] = ()
    measure: Measure = Measure.MONEY
    start: Array | None = None
    stop: Array | None = None
    at: Array | None = None
    frequency: int | None = None
    arrears: bool = False
    waiting: Array | None = None
    max_duration: Array | None = None
    run_on: Array | None = None
    escalation: Array | None = None

    def transitions(self, among: Iterable[Transition]) -> list[Transition]:
        return [(i, j) for i, j in among if i in self.states and j in self.targets]

    def checks(self, name: str, term: Array) -> list[Check]:
        is_number = not isinstance(self.size, Function | ByDuration | ByReserve)
        checks = [finite(f"{self.size_name} of {name}", self.size)] if is_number else []  # pyright: ignore
        years = {"start": self.start, "waiting": self.waiting, "run_on": self.run_on}
        checks += [non_negative(f"{k} of {name}", x) for k, x in years.items() if x is not None]
        since_entry = "it counts from the start of the stay, so give at least the waiting period"
        for field, last, first, remedy in (
            ("stop", self.stop, self.start, "give a time at or after its start"),
            ("max_duration", self.max_duration, self.waiting, since_entry),
        ):
            if last is not None:
                require_scalar(last, f"{field} of {name}")
                first = 0.0 if first is None else first
                message = f"{field} of {name} is {{0}}; {remedy}, {{1}}."
                checks.append(Check(last >= first - TIE, message, (last, first)))
        if (rise := self.escalation) is not None:
            message = f"escalation of {name} is {{0}}; give a fraction above -1, such as 0.03."
            checks += [finite(f"escalation of {name}", rise), Check(rise > -1, message, (rise,))]
        if self.at is not None:
            require_scalar(self.at, f"at of {name}")
            message = f"at of {name} is {{0}}; give a time from 0 to the term, {{1}}."
            inside = (self.at >= -TIE) & (self.at <= term + TIE)
            checks.append(Check(inside, message, (self.at, term)))
        return checks


class Payment(eqx.Module):
    """A kind of payment says what flow it is, and every solver then takes it.

    It keeps its states in the field `states`, or in `sources` and `targets`.
    """

    __str__ = with_numbers

    @abc.abstractmethod
    def _flow(self) -> Flow: ...

    def _on(self, states: Iterable[str], targets: Iterable[str] = ()) -> Self:
        """The same payment in other states."""
        if self._flow().timing is Timing.TRANSITION:
            return replaced(self, sources=tuple(states), targets=tuple(targets))
        return replaced(self, states=tuple(states))

    def _within(self, states: Container[str], transitions: Iterable[Transition]) -> Self | None:
        """The part that can fall due in a smaller graph, if any."""
        if (flow := self._flow()).timing is not Timing.TRANSITION:
            kept = [state for state in flow.states if state in states]
            return self._on(kept) if kept else None
        moves = flow.transitions(transitions)
        return self._on(*map(dict.fromkeys, zip(*moves, strict=True))) if moves else None


def as_names(value: Any, name: str) -> tuple[str, ...]:
    states = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not states or not all(isinstance(state, str) for state in states):
        raise ValueError(f"{name} is {value!r}; give a state's name, or a list of names.")
    return tuple(dict.fromkeys(states))


def as_frequency(value: Any) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 or value < 1:
        raise ValueError(
            f"frequency is {value!r}; give a whole number of payments a year, "
            "or None for continuous payment."
        )
    return int(float(value))


def as_size(value: Any, name: str) -> Any:
    """A number, a function of time, a `ByDuration` or a `ByReserve`."""
    return (
        value if isinstance(value, ByDuration | ByReserve) else number_or_function(value, name, 1)
    )


def replaced(part: Part, **fields: Any) -> Part:
    """A copy of a policy or a payment with other fields. Unlike `eqx.tree_at`, also static ones."""
    changed = copy.copy(part)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed
