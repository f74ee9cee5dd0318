"""Intensities that depend on the time spent in a state, and how to tell a model that has any."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._numerics.arrays import as_float
from jaxrisk._numerics.checks import Check, positive
from jaxrisk._numerics.clocks import Every, Moment, Timeline, ceil, floor
from jaxrisk.life._basis import Basis
from jaxrisk.life._intensities import AbstractIntensity, ByDuration, Hazard, Insured
from jaxrisk.life._policy import Annuity, Policy


class DurationTable(AbstractIntensity):
    """A constant `force[i, k]` at age `ages[i]`, from `durations[k]` to `durations[k + 1]`.

    `ages` are consecutive whole ages last birthday: on entering the state, or the attained age if
    `by` is "attained_age". `durations` rise, in years, and the last may be infinite. An infinite
    force empties the state. NaN marks an empty cell; a policy that needs one is refused.

    >>> table = DurationTable(ages=[40, 41], durations=[0, 0.5, 30], force=[[2, 0.3], [1.8, 0.2]])
    >>> print(table.at(age=41.2, duration=0.75))
    0.3
    """

    ages: Float[Array, " age"]
    durations: Float[Array, " span+1"]
    force: Float[Array, "age span"]
    by: Literal["entry_age", "attained_age"] = eqx.field(static=True)

    def __init__(
        self,
        *,
        ages: Any,
        durations: Any,
        force: Any,
        by: Literal["entry_age", "attained_age"] = "entry_age",
    ) -> None:
        if by not in ("entry_age", "attained_age"):
            raise ValueError(f'by is {by!r}; give "entry_age" or "attained_age".')
        self.ages, self.durations = as_float(ages, "ages"), as_float(durations, "durations")
        self.force, self.by = as_float(force, "force"), by
        shape = self.ages.shape + tuple(size - 1 for size in self.durations.shape)
        if self.force.shape != shape or self.ages.ndim != 1 or len(shape) != 2 or 0 in shape:
            raise ValueError(
                "force needs a row for each age and a column between each two durations, but the "
                f"shapes are {self.force.shape}, {self.ages.shape} and {self.durations.shape}."
            )

    def at(self, age: ArrayLike, duration: ArrayLike) -> Array:
        """The force at an attained `age` and a `duration`, or NaN outside the table."""
        age, duration = jnp.asarray(age), jnp.asarray(duration)
        whole = floor(age - duration if self.by == "entry_age" else age)
        return self._cell(whole, jnp.sum(duration[..., None] >= self.durations, axis=-1))

    def _cell(self, age: Array, passed: Array) -> Array:
        cells = jnp.pad(self.force, 1, constant_values=jnp.nan)
        row = jnp.clip(jnp.nan_to_num(age - self.ages[0]) + 1, 0, self.ages.size + 1)
        return cells[row.astype(int), passed]

    def _hazard(self, insured: Insured, timeline: Timeline) -> Hazard:
        birthdays = Every(-insured.age, 1, ceil(insured.age + insured.start))
        birthday = timeline.add(birthdays, key=None if insured.shifted else "birthday")
        place = timeline.add_edges(self.durations)

        def cell(now: Moment) -> Array:
            stay = now.stay
            assert stay is not None
            age = now.marks[birthday] - 1
            if self.by == "entry_age":
                earlier = floor(insured.age + stay.entered)
                age = jnp.where(stay.earlier, earlier, stay.entry_marks[birthday] - 1)
            return self._cell(age, stay.passed[place])

        return Hazard(
            lambda now: jnp.where(cell(now) == jnp.inf, 0.0, cell(now)),
            lambda now: cell(now) == jnp.inf,
        )

    def _checks(self, name: str, insured: Insured) -> list[Check]:
        if self.ages.ndim != 1:
            raise ValueError(f"{name} is a batch of tables. Use jax.vmap to solve for several.")
        expected = jnp.round(self.ages[0]) + jnp.arange(self.ages.size)
        return [
            Check(
                self.ages == expected,
                f"ages of {name} has {{0}} where {{1}} belongs; give consecutive whole ages.",
                (self.ages, expected),
            ),
            Check(
                (jnp.diff(self.durations) > 0) & (self.durations[0] >= 0),
                f"durations of {name} has {{1}} after {{0}}; give rising durations from zero on.",
                (self.durations[:-1], self.durations[1:]),
            ),
            Check(
                ~(self.force < 0),
                f"force of {name} is {{0}} at age {{1}}; it must not be negative.",
                (self.force, self.ages[:, None]),
            ),
        ]


class AtDuration(AbstractIntensity):
    """A transition that is made for certain when the stay has lasted `duration` years.

    It comes before any payment that is due at the same moment. A state has at most one.

    >>> long_term = {("sick", "disabled"): AtDuration(2.0)}
    """

    duration: Array

    def __init__(self, duration: ArrayLike) -> None:
        self.duration = as_float(duration, "duration")

    def _hazard(self, insured: Insured, timeline: Timeline) -> Hazard:
        return Hazard(lambda _: jnp.zeros(()))

    def _checks(self, name: str, insured: Insured) -> list[Check]:
        return [positive(f"duration of {name}", self.duration)]


def parts_of_kind(tree: Any, kind: Any) -> list[Any]:
    parts = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [part for part in parts if isinstance(part, kind)]


def has_duration(policy: Policy, basis: Basis) -> bool:
    """Whether any intensity or payment depends on when the present state was entered."""
    terms = [(x.waiting, x.max_duration, x.run_on) for x in parts_of_kind(policy, Annuity)]
    kinds = ByDuration | DurationTable | AtDuration
    return bool(jax.tree.leaves(terms) or parts_of_kind((policy, basis), kinds))
