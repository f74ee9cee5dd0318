"""Intensities that depend on the time spent in a state, and how to tell a model that has any."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float
from jaxrisk._core.checks import Check, positive
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.calendars import Every, ceil, floor
from jaxrisk.life._model.intensities import BIRTHDAY, AbstractIntensity, ByDuration, Hazard, Insured
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.timeline import Moment, Timeline


class DurationTable(AbstractIntensity):
    """A constant `force[i, k]` at age `ages[i]`, from `durations[k]` to `durations[k + 1]`.

    `ages` are consecutive whole ages last birthday: on entering the state, or the attained age if
    `by` is "attained_age". Without `ages`, `force` is one row for all ages. `durations` rise, in
    years, and the last may be infinite. An infinite force empties the state. NaN marks an empty
    cell; a policy that needs one is refused.

    >>> table = DurationTable(ages=[40, 41], durations=[0, 0.5, 30], force=[[2, 0.3], [1.8, 0.2]])
    >>> print(table.at(age=41.2, duration=0.75))
    0.3
    """

    ages: Float[Array, " age"] | None
    durations: Float[Array, " span+1"]
    force: Float[Array, "*age span"]
    by: Literal["entry_age", "attained_age"] = eqx.field(static=True)

    def __init__(
        self,
        *,
        durations: Any,
        force: Any,
        ages: Any = None,
        by: Literal["entry_age", "attained_age"] = "entry_age",
    ) -> None:
        if by not in ("entry_age", "attained_age"):
            raise ValueError(f'by is {by!r}; give "entry_age" or "attained_age".')
        self.ages, self.by = None if ages is None else as_float(ages, "ages"), by
        self.durations, self.force = as_float(durations, "durations"), as_float(force, "force")
        rows = () if self.ages is None else (self.ages.size,)
        lists = self.durations.ndim == 1 and (self.ages is None or self.ages.ndim == 1)
        shape = (*rows, self.durations.size - 1)
        if not lists or self.force.shape != shape or 0 in shape:
            raise ValueError(
                f"force has shape {self.force.shape}, not {shape}. Give a list of durations, a "
                "force between each two of them, and a row of those for each of ages."
            )

    def at(self, age: ArrayLike, duration: ArrayLike) -> Array:
        """The force at an attained `age` and a `duration`, or NaN outside the table."""
        age, duration = jnp.asarray(age), jnp.asarray(duration)
        whole = floor(age - duration if self.by == "entry_age" else age)
        return self._cell(whole, jnp.sum(duration[..., None] >= self.durations, axis=-1))

    def _cell(self, age: ArrayLike, passed: Array) -> Array:
        cells = jnp.pad(self.force, 1, constant_values=jnp.nan)
        if self.ages is None:
            return cells[passed]
        row = jnp.clip(jnp.nan_to_num(age - self.ages[0]) + 1, 0, self.ages.size + 1)
        return cells[row.astype(int), passed]

    def _hazard(self, insured: Insured, timeline: Timeline) -> Hazard:
        place, birthday = timeline.add_edges(self.durations), None
        if self.ages is not None:
            birthdays = Every(-insured.age, 1, ceil(insured.age + insured.start))
            birthday = timeline.add(birthdays, key=None if insured.shifted else BIRTHDAY)

        def cell(now: Moment) -> Array:
            sojourn = now.sojourn
            assert sojourn is not None
            age = 0 if birthday is None else now.marks[birthday] - 1
            if birthday is not None and self.by == "entry_age":
                earlier = floor(insured.age + sojourn.entered)
                age = jnp.where(sojourn.earlier, earlier, sojourn.entry_marks[birthday] - 1)
            return self._cell(age, sojourn.passed[place])

        return Hazard(
            lambda now: jnp.where(cell(now) == jnp.inf, 0.0, cell(now)),
            lambda now: cell(now) == jnp.inf,
        )

    def _checks(self, name: str, insured: Insured) -> list[Check]:
        if self.durations.ndim != 1:
            raise ValueError(f"{name} is a batch of tables. Use jax.vmap to solve for several.")
        rising = (jnp.diff(self.durations) > 0) & (self.durations[0] >= 0)
        message = f"durations of {name} has {{1}} after {{0}}; give rising durations from zero on."
        checks = [Check(rising, message, (self.durations[:-1], self.durations[1:]))]
        message = f"force of {name} is {{0}} from duration {{1}}; it must not be negative."
        checks.append(Check(~(self.force < 0), message, (self.force, self.durations[:-1])))
        if self.ages is not None:
            expected = jnp.round(self.ages[0]) + jnp.arange(self.ages.size)
            message = f"ages of {name} has {{0}} where {{1}} belongs; give consecutive whole ages."
            checks.append(Check(self.ages == expected, message, (self.ages, expected)))
        return checks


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
    terms = [(x.waiting, x.max_duration, x.run_on) for x in policy._flows().values()]
    kinds = ByDuration | DurationTable | AtDuration
    return bool(jax.tree.leaves(terms) or parts_of_kind((policy, basis), kinds))
