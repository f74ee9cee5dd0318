"""A contract: whom it covers, for how long, and its payments."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import as_float, optional_float
from jaxrisk._core.checks import Check, finite, non_negative, warn_of_slip
from jaxrisk._core.names import require_known
from jaxrisk._jax.tracers import is_traced
from jaxrisk._printing import with_numbers
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.flows import Flow, Measure, Payment, Timing


class Group(NamedTuple):
    """How a group of payments enters the insurer's loss."""

    sign: int
    is_priced: bool  # The premium factor scales it.


GROUPS = {
    "benefits": Group(1, False),
    "expenses": Group(1, False),
    "premiums": Group(-1, True),
    "commissions": Group(1, True),
}

_ENDLESS = (
    "term is inf, which serves only for reserves, premiums and moments, and only as a plain number "
    "that is given to the Policy. Give a finite term."
)


class Policy(eqx.Module):
    """A contract on a life of `age` in `state` at issue, which ends after `term` years.

    The insurer pays `benefits` and `expenses`. It receives `premiums` and pays `commissions`, both
    written as positive amounts and both multiplied by the premium factor. `year` is the calendar
    year at issue, which only an `Improved` intensity needs.
    An infinite `term` is the whole of life.

    >>> from jaxrisk.life import Annuity, Insurance
    >>> policy = Policy(
    ...     age=40.0, term=20.0, state="alive",
    ...     benefits=[Insurance("alive", "dead", 1e5)],
    ...     premiums=[Annuity("alive", 1.0, frequency=12)],
    ... )
    """

    age: Array
    term: Array
    state: str = eqx.field(static=True)
    benefits: tuple[Payment, ...]
    expenses: tuple[Payment, ...]
    premiums: tuple[Payment, ...]
    commissions: tuple[Payment, ...]
    year: Array | None
    _is_whole_life: bool = eqx.field(static=True)

    __str__ = with_numbers

    def __init__(
        self,
        *,
        age: ArrayLike,
        term: ArrayLike,
        state: str,
        benefits: Iterable[Payment] = (),
        premiums: Iterable[Payment] = (),
        expenses: Iterable[Payment] = (),
        commissions: Iterable[Payment] = (),
        year: ArrayLike | None = None,
    ) -> None:
        if not isinstance(state, str):
            raise ValueError(f"state is {state!r}; give the name of the state at issue.")
        self.age, self.term, self.state = as_float(age, "age"), as_float(term, "term"), state
        self.benefits = _payments(benefits, "benefits")
        self.expenses = _payments(expenses, "expenses")
        self.premiums = _payments(premiums, "premiums")
        self.commissions = _payments(commissions, "commissions")
        self.year = optional_float(year, "year")
        self._is_whole_life = not is_traced(term) and bool(np.any(np.asarray(term) == np.inf))
        for name, flow in self._flows().items():
            waits = (
                flow.waiting is not None
                and flow.run_on is None
                and not is_traced((flow.waiting, term))
            )
            if waits and np.min(flow.waiting) > np.max(term):  # pyright: ignore
                message = (
                    f"The waiting period of {name} is longer than the term. Both are in years."
                )
                warn_of_slip(message)
        for payment in self.premiums + self.commissions:
            if payment._flow().measure is not Measure.MONEY:
                raise ValueError(
                    f"A {type(payment).__name__} belongs among the benefits or expenses, "
                    "since the premium factor does not scale it."
                )

    def _payments(self) -> dict[str, Payment]:
        """Every payment, under a name such as "benefits[0]"."""
        return {f"{g}[{i}]": p for g in GROUPS for i, p in enumerate(getattr(self, g))}

    def _flows(self) -> dict[str, Flow]:
        return {name: payment._flow() for name, payment in self._payments().items()}

    def _groups(self) -> dict[str, Group]:
        groups = (group for name, group in GROUPS.items() for _ in getattr(self, name))
        return dict(zip(self._payments(), groups, strict=True))

    def _factors(self, premium: ArrayLike) -> dict[str, Any]:
        """The factor with which each payment enters the insurer's loss."""
        groups = self._groups().items()
        return {name: x.sign * (premium if x.is_priced else 1.0) for name, x in groups}

    def _balance(self, values: dict[str, Array]) -> tuple[Array, Array]:
        """Benefits and expenses; and premiums less commissions, before the premium factor."""
        groups, outgo, income = self._groups(), jnp.zeros(()), jnp.zeros(())
        for name, value in values.items():
            if groups[name].is_priced:
                income -= groups[name].sign * value
            else:
                outgo += groups[name].sign * value
        return outgo, income

    def _checks(self, basis: Basis) -> list[Check]:
        require_known(self.state, basis.states, "The policy's state")
        checks = [
            non_negative("age", self.age),
            Check(self.term != jnp.inf, _ENDLESS),
            non_negative("term", self.term),
        ]
        if self.year is not None:
            checks.append(finite("year", self.year))
        for name, flow in self._flows().items():
            for state in flow.states + flow.targets:
                require_known(state, basis.states, f"A state of {name}")
            if flow.timing is Timing.TRANSITION and not flow.transitions(basis.intensities):
                raise ValueError(
                    f"{name} is paid on {' or '.join(flow.states)}→"
                    f"{' or '.join(flow.targets)}, but the basis has no such transition."
                )
            checks += flow.checks(name, jnp.asarray(self.term))
        return checks


def _payments(payments: Any, name: str) -> tuple[Payment, ...]:
    listed = tuple(payments) if isinstance(payments, Iterable) else None
    if listed is None or not all(isinstance(payment, Payment) for payment in listed):
        raise ValueError(f"{name} must be a list of payments, such as [Annuity(...)].")
    return listed
