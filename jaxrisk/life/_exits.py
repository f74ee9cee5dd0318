"""A contract that ends at an exit time, as an ordinary contract on a smaller graph."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.names import require_known
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.durations import AtDuration, parts_of_kind
from jaxrisk.life._model.flows import Amount, Payment, States, as_names, replaced
from jaxrisk.life._model.intensities import ByReserve
from jaxrisk.life._model.payments import Insurance
from jaxrisk.life._model.policy import GROUPS, Policy
from jaxrisk.life._projections import probabilities

_ENDED = "ended by duration"


class Exit(eqx.Module):
    """The first time that a life leaves the states `within`, or reaches one of `durations`.

    `within` is by default every state. `durations` maps a state to the longest stay in it. With
    `Counted` states, the exit may be the (m + 1)th claim.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("well", "sick"): 0.1, ("sick", "well"): 2}, life.Interest(force=0.0))
    >>> policy = life.Policy(age=40, term=10, state="well")
    >>> first_claim = life.Exit(within="well")
    >>> print(f"{first_claim.cdf(policy, basis, at=10):.6f}")
    0.632121
    >>> print(f"{life.reserve(*first_claim.apply(policy, basis, amount=1000)):.3f}")
    632.121
    """

    within: tuple[str, ...] | None = eqx.field(static=True)
    durations: dict[str, AtDuration]

    def __init__(
        self, *, within: States | None = None, durations: Mapping[str, ArrayLike] | None = None
    ) -> None:
        if not isinstance(durations, Mapping | None) or (within is None and not durations):
            raise ValueError(
                'An Exit needs within=["active", ...], or durations={"disabled": 2.0}, or both.'
            )
        self.within = None if within is None else as_names(within, "within")
        self.durations = {state: AtDuration(years) for state, years in (durations or {}).items()}

    def apply(
        self, policy: Policy, basis: Basis, amount: Amount | None = None
    ) -> tuple[Policy, Basis]:
        """The policy and basis of the contract that ends at the exit, and then pays `amount`.

        A payment on the transition that ends it is still made. `amount` becomes the last benefit,
        and is paid on an exit within the term. A payment that can no longer fall due is dropped.
        The states just outside remain, with no way out; a limit leads to "ended by duration".
        """
        inside, stopped = self._inside(basis), self._stopped(basis)
        require_known(policy.state, inside, "Before its exit, the policy's state")
        policy._checks(basis)  # A misspelt state must not pass for one that is outside.

        def kept(payment: Payment) -> Payment | None:
            return payment._within(set(inside) & set(stopped.states), stopped.intensities)

        groups = {g: tuple(filter(None, map(kept, getattr(policy, g)))) for g in GROUPS}
        if amount is not None:
            outside = [state for state in stopped.states if state not in inside]
            groups["benefits"] += tuple(filter(None, [kept(Insurance(inside, outside, amount))]))
        return replaced(policy, **groups), stopped

    def cdf(
        self,
        policy: Policy,
        basis: Basis,
        at: Any,
        t: Any = 0.0,
        state: str | None = None,
        duration: Any = 0.0,
        *,
        tolerance: ArrayLike | None = None,
    ) -> Float[Array, "..."]:
        """The probability of an exit by time `at`. The arguments are those of `probabilities`."""
        inside, stopped = self._inside(basis), self._stopped(basis)
        require_known(policy.state if state is None else state, inside, "Before the exit, state")
        if parts_of_kind(basis, ByReserve):
            raise ValueError(
                "An intensity depends on the reserve, which an exit changes. Use "
                "life.probabilities on what apply gives, or simulate.histories with exit_rule=."
            )
        found = probabilities(policy, stopped, at, t, state, duration, tolerance=tolerance)
        first, *rest = (p for name, p in found.items() if name not in inside)
        return sum(rest, first)

    def _inside(self, basis: Basis) -> tuple[str, ...]:
        inside = basis.states if self.within is None else self.within
        for state in inside:
            require_known(state, basis.states, "A state of within")
        for state in self.durations:
            require_known(state, inside, "A state of durations")
        return inside

    def _stopped(self, basis: Basis) -> Basis:
        inside = self._inside(basis)
        if self.durations and _ENDED in basis.states:
            raise ValueError(f"The basis has a state {_ENDED!r}. Give all durations to one Exit.")
        moves: dict[Any, Any] = {k: x for k, x in basis.intensities.items() if k[0] in inside}
        moves |= {(state, _ENDED): limit for state, limit in self.durations.items()}
        if all(target in inside for _, target in moves):
            raise ValueError(f"No transition leaves {', '.join(inside)}, so there is no exit.")
        return Basis(moves, basis.interest)
