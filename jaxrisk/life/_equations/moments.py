"""The central moments of the present value, which are solved backward along with the reserves.

With the sum at risk R = b_jk + V_k - V_j, they obey

    -dm_j(q)/dt = Σ_k μ_jk [E (R + X_k)^q - m_j(q) - q R m_j(q-1)] - q δ_j m_j(q),

where X_k has the central moments of state k, times any factor on later payments. Nothing large
cancels in them. For q = 2 the source is Σ μ R², and splitting it gives Hattendorff's parts.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core.arrays import divide
from jaxrisk.life._equations.schedule import largest_size
from jaxrisk.life._equations.terms import ByName, total
from jaxrisk.life._equations.thiele import SWEEPS_OF_A_CIRCLE, Reserves, fixed_point
from jaxrisk.life._model.basis import Transition
from jaxrisk.life._model.timeline import Moment

# The reserves, and the central moments from the second on, all in units.
Unknowns = tuple[ByName, list[ByName]]

_LEAST_SPREAD = 1e-6  # In units. A smaller one is accurate only in absolute terms.


class Moments:
    """As a `dates.Equation`, up to `order`. `reserves` must be in money, and not by payment.

    With `years`, there is a column of the variance for each of `moves` and each policy year.
    """

    is_backward = True

    def __init__(self, reserves: Reserves, order: int, years: int = 0) -> None:
        self.terms, self._reserves, self._order, self._years = (
            reserves.terms,
            reserves,
            order,
            years,
        )
        self.unit = largest_size(reserves.money)
        self.moves = list(dict.fromkeys(self.terms.origins.values()))
        self.columns = max(years * len(self.moves), 1)
        self._anniversary = self.terms.schedule.anniversaries() if years else None

    def first(self) -> tuple[Unknowns, ByName]:
        V, ledger = self._reserves.first()
        central = dict.fromkeys(self.terms.states, jnp.zeros(self.columns))
        return (self._in_units(V), [central] * (self._order - 1)), ledger

    def slope(self, now: Moment, y: Unknowns) -> Unknowns:
        exits = self._reserves.certain_exits(now)
        V, central = self._closed(now, self._in_money(y[0]), y[1], exits)
        interest, intensities, _, amounts = self._reserves.at(now, V)
        changes = [{j: q * interest[j] * m[j] for j in m} for q, m in enumerate(central, start=2)]
        for (j, k), intensity in intensities.items():
            if j in central[0]:
                at_risk, reached = self._on_transition(now, V, central, (j, k), amounts[j, k])
                lower = [0.0, *(m[j] for m in central)]
                for q, change in enumerate(changes, start=2):
                    change[j] -= intensity * (
                        reached[q] - lower[q - 1] - q * at_risk * lower[q - 2]
                    )
        for j, weights in exits.items():
            for change in changes:
                change[j] = jnp.where(total(weights.values()) > 0, 0.0, change[j])
        return self._in_units(self._reserves.slope(now, V)), changes

    def begin(self, now: Moment, y: Unknowns) -> Unknowns:
        V = self._in_money(y[0])
        poles, V = self._reserves.poles(now, V), self._reserves.begin(now, V)
        return self._in_units(V), self._closed(now, V, y[1], poles)[1] if poles else y[1]

    def end(self, now: Moment, y: Unknowns) -> Unknowns:
        V, central = self._closed(
            now, self._in_money(y[0]), y[1], self._reserves.certain_exits(now)
        )
        return self._in_units(V), central

    def event(self, now: Moment, due: Sequence[Array], y: Unknowns, ledger: Any) -> tuple[Any, Any]:
        V, ledger = self._reserves.event(now, due, self._in_money(y[0]), ledger)
        return (self._in_units(V), y[1]), ledger

    def carried(self, y: Unknowns, ledger: ByName) -> ByName:
        return self._reserves.carried(self._in_money(y[0]), ledger)

    def sizes(self, y: Unknowns) -> Unknowns:
        V, central = y
        spreads = {j: jnp.sqrt(m.sum()) + _LEAST_SPREAD for j, m in central[0].items()}
        return {j: x + spreads.get(j, _LEAST_SPREAD) for j, x in V.items()}, [
            {j: jnp.maximum(x, spreads[j] ** q) for j, x in m.items()}
            for q, m in enumerate(central, start=2)
        ]

    def suspects(self, now: Moment, y: Unknowns) -> ByName:
        return self._reserves.suspects(now, self._in_money(y[0]))

    def _in_money(self, V: ByName) -> ByName:
        """Every column has the same reserves."""
        return {j: x[0] * (self.unit if j in self.terms.states else 1) for j, x in V.items()}

    def _in_units(self, V: ByName) -> ByName:
        scaled = {j: x / (self.unit if j in self.terms.states else 1) for j, x in V.items()}
        return jax.tree.map(lambda x: jnp.broadcast_to(x, self.columns), scaled)

    def _on_transition(
        self, now: Moment, V: ByName, central: list[ByName], move: Transition, amount: Array
    ) -> tuple[Array, dict[int, Array]]:
        """The sum at risk R, and E (R + X_k)^q for each order."""
        (j, k), counted = move, 1.0
        at_risk = (amount + V.get(k, 0.0) - V[j]) / self.unit
        factor = self.terms.factors_on(self._reserves.reader(now, V)).get(move, 1.0)
        later = {p: factor**p * m[k] for p, m in enumerate(central, start=2) if k in m}
        if self._anniversary is not None:
            year = jnp.minimum(now.marks[self._anniversary], self._years) - 1
            column = self.moves.index(self.terms.origins[move]) * self._years + year
            counted = np.arange(self.columns) == column
        return at_risk, {
            q: counted * at_risk**q
            + total(math.comb(q, p) * at_risk ** (q - p) * x for p, x in later.items() if p <= q)
            for q in range(2, self._order + 1)
        }

    def _closed(
        self, now: Moment, V: ByName, central: list[ByName], exits: dict[str, ByName]
    ) -> tuple[ByName, list[ByName]]:
        """With each closed state at its limit: the mean over its certain exits."""
        V, (order, is_cyclic) = self._reserves.closed(now, V, exits), self.terms.closing_order()
        amounts = self._reserves.amounts(self._reserves.reader(now, V), V, self.terms.certain)

        def sweep(central: list[ByName]) -> list[ByName]:
            for j in reversed(order):
                reached = {
                    k: self._on_transition(now, V, central, (j, k), amounts[j, k])[1]
                    for k in exits[j]
                }
                weight = total(exits[j].values())
                sums = (
                    total(w * reached[k][q] for k, w in exits[j].items())
                    for q in range(2, self._order + 1)
                )
                central = [
                    m | {j: divide(x, weight, m[j])} for m, x in zip(central, sums, strict=True)
                ]
            return central

        return V, fixed_point(sweep, central, SWEEPS_OF_A_CIRCLE) if is_cyclic else sweep(central)
