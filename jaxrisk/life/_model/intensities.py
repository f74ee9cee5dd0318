"""Transition intensities: laws, and changes made to another intensity."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import as_float
from jaxrisk._core.checks import Check, finite, non_negative, positive
from jaxrisk._core.functions import Function, evaluate, number_or_function
from jaxrisk._printing import with_numbers
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.timeline import Coefficient, Moment, Timeline

BIRTHDAY = "birthday"  # The key of the calendar that all tables at the true age share.


class Insured(NamedTuple):
    """Whom an intensity is read for, and between which times since issue."""

    age: Array
    year: Array | None
    start: Array
    end: Array
    shifted: bool = False
    is_met: ArrayLike = True  # Whether the life can be in the state that the transition leaves.


class Hazard(NamedTuple):
    """An intensity along one life.

    Where `certain` holds the transition happens at once, and `force` is some finite number.
    `closing` is the sum of the q's of one that the life reaches. `checked` says that the checks on
    the input already keep the force from being negative. `growth` bounds the yearly change in the
    logarithm of a law.
    """

    force: Coefficient
    certain: Coefficient | None = None
    closing: Array | None = None
    checked: bool = True
    growth: ArrayLike = 0.0


class AbstractIntensity(eqx.Module):
    __str__ = with_numbers

    @abc.abstractmethod
    def _hazard(self, insured: Insured, timeline: Timeline) -> Hazard: ...

    @abc.abstractmethod
    def _checks(self, name: str, insured: Insured) -> list[Check]: ...


Intensity = Array | Function | AbstractIntensity


def as_intensity(value: Any, name: str) -> Intensity:
    return value if isinstance(value, AbstractIntensity) else number_or_function(value, name, 1)


def hazard(intensity: Intensity, insured: Insured, timeline: Timeline) -> Hazard:
    if isinstance(intensity, AbstractIntensity):
        return intensity._hazard(insured, timeline)
    return Hazard(
        timeline.follow(intensity, [insured.age]), checked=not isinstance(intensity, Function)
    )


def intensity_checks(intensity: Intensity, name: str, insured: Insured) -> list[Check]:
    if isinstance(intensity, AbstractIntensity):
        return intensity._checks(name, insured)
    return [] if isinstance(intensity, Function) else [non_negative(name, intensity)]


def _at_age(intensity: Any, age: ArrayLike) -> Array:
    return intensity(age) if isinstance(intensity, AbstractIntensity) else evaluate(intensity, age)  # pyright: ignore


def _exponential_law(a: ArrayLike, b: Array, c: Array, insured: Insured) -> Hazard:
    rate = jnp.log(c)  # Once, and not at every stage of every step.
    return Hazard(lambda now: b * jnp.exp(rate * (insured.age + now.time)) + a, growth=abs(rate))


class Gompertz(AbstractIntensity):
    """The intensity `b * c**age`.

    >>> print(f"{Gompertz(b=1e-4, c=1.1)(50.0):.6f}")
    0.011739
    """

    b: Array
    c: Array

    def __init__(self, *, b: ArrayLike, c: ArrayLike) -> None:
        self.b, self.c = as_float(b, "b"), as_float(c, "c")

    def __call__(self, age: ArrayLike) -> Array:
        return self.b * jnp.exp(jnp.log(self.c) * age)

    def _hazard(self, insured: Insured, timeline: Timeline) -> Hazard:
        return _exponential_law(0.0, self.b, self.c, insured)

    def _checks(self, name: str, insured: Insured) -> list[Check]:
        return [non_negative(f"b of {name}", self.b), positive(f"c of {name}", self.c)]


class Makeham(AbstractIntensity):
    """The intensity `a + b * c**age`.

    >>> print(f"{Makeham(a=5e-4, b=1e-4, c=1.1)(50.0):.6f}")
    0.012239
    """

    a: Array
    b: Array
    c: Array

    def __init__(self, *, a: ArrayLike, b: ArrayLike, c: ArrayLike) -> None:
        self.a, self.b, self.c = as_float(a, "a"), as_float(b, "b"), as_float(c, "c")

    def __call__(self, age: ArrayLike) -> Array:
        return self.a + self.b * jnp.exp(jnp.log(self.c) * age)

    def _hazard(self, insured: Insured, timeline: Timeline) -> Hazard:
        return _exponential_law(self.a, self.b, self.c, insured)

    def _checks(self, name: str, insured: Insured) -> list[Check]:
        laws = [
            finite(f"a of {name}", self.a),
            finite(f"b of {name}", self.b),
            positive(f"c of {name}", self.c),
        ]
        ends = insured.age + insured.start, insured.age + insured.end  # The law is monotone.
        message = f"At age {{0}}, {name} is {{1}}; it must not be negative."
        return laws + [Check(self(age) >= 0, message, (age, self(age))) for age in ends]


class Scaled(AbstractIntensity):
    """An intensity times `factor`, which is a number or a function of the time since issue.

    A table's force is scaled, so its q becomes `1 - (1 - q)**factor`.

    >>> print(f"{Scaled(0.02, factor=1.15)(50.0):.3f}")
    0.023
    """

    intensity: Intensity
    factor: Array | Function

    def __init__(self, intensity: Any, *, factor: ArrayLike | Callable[..., Any]) -> None:
        self.intensity = as_intensity(intensity, "the scaled intensity")
        self.factor = number_or_function(factor, "factor", 1)

    def __call__(self, age: ArrayLike) -> Array:
        if isinstance(self.factor, Function):
            raise ValueError("This intensity depends on the time since issue, not on age alone.")
        return self.factor * _at_age(self.intensity, age)

    def _hazard(self, insured: Insured, timeline: Timeline) -> Hazard:
        inner = hazard(self.intensity, insured, timeline)
        return _times(inner, timeline.follow(self.factor), not isinstance(self.factor, Function))

    def _checks(self, name: str, insured: Insured) -> list[Check]:
        factor = intensity_checks(self.factor, f"factor of {name}", insured)
        return factor + intensity_checks(self.intensity, name, insured)


class Shifted(AbstractIntensity):
    """An intensity read at `age + years`, plus `force`: an age rating, or a flat extra.

    `force` is a number or a function of the time since issue.

    >>> print(f"{Shifted(Gompertz(b=1e-4, c=1.1), years=5, force=0.001)(45.0):.6f}")
    0.012739
    """

    intensity: Intensity
    years: Array | None
    force: Array | Function | None

    def __init__(
        self,
        intensity: Any,
        *,
        years: ArrayLike | None = None,
        force: ArrayLike | Callable[..., Any] | None = None,
    ) -> None:
        if years is None and force is None:
            raise ValueError("Shifted needs years= (added to the age) or force= (added to it).")
        self.intensity = as_intensity(intensity, "the shifted intensity")
        self.years = None if years is None else as_float(years, "years")
        self.force = None if force is None else number_or_function(force, "force", 1)

    def __call__(self, age: ArrayLike) -> Array:
        if isinstance(self.force, Function):
            raise ValueError("This intensity depends on the time since issue, not on age alone.")
        value = _at_age(self.intensity, age if self.years is None else age + self.years)
        return value if self.force is None else value + self.force

    def _rated(self, insured: Insured) -> Insured:
        if self.years is None:
            return insured
        return insured._replace(age=insured.age + self.years, shifted=True)

    def _hazard(self, insured: Insured, timeline: Timeline) -> Hazard:
        inner = hazard(self.intensity, self._rated(insured), timeline)
        if self.force is None:
            return inner
        extra = timeline.follow(self.force)
        return inner._replace(force=lambda now: inner.force(now) + extra(now), checked=False)

    def _checks(self, name: str, insured: Insured) -> list[Check]:
        fields = {"years": self.years, "force": self.force}
        own = [finite(f"{k} of {name}", v) for k, v in fields.items() if isinstance(v, Array)]
        return own + intensity_checks(self.intensity, name, self._rated(insured))


class Improved(AbstractIntensity):
    """An intensity of `base_year` that falls with the calendar year.

    It is multiplied by `(1 - rate)**(year - base_year)`, where `year` is the policy's `year`
    plus the time since issue, and `rate` is a number or a function of age. For any other
    pattern give `factor`, a function of (age, year), in place of both.

    >>> mortality = Improved(Gompertz(b=1e-4, c=1.1), rate=0.01, base_year=2020)
    """

    intensity: Intensity
    rate: Array | Function | None
    base_year: Array | None
    factor: Function | None
    _scale_ages: tuple[int, int] | None = eqx.field(static=True)  # Of a scale from a file.

    def __init__(
        self,
        intensity: Any,
        *,
        rate: ArrayLike | Callable[..., Any] | None = None,
        base_year: ArrayLike | None = None,
        factor: Callable[..., Any] | None = None,
    ) -> None:
        if not (rate is None) == (base_year is None) == (factor is not None):
            raise ValueError("Improved needs both rate= and base_year=, or else factor= alone.")
        self.intensity = as_intensity(intensity, "the improved intensity")
        self.rate = None if rate is None else number_or_function(rate, "rate", 1)
        self.base_year = None if base_year is None else as_float(base_year, "base_year")
        self.factor = None if factor is None else Function.of(factor, "factor", 2)
        self._scale_ages = getattr(factor, "only_ages", None)

    def __call__(self, age: ArrayLike) -> Array:
        raise ValueError("This intensity depends on the calendar year, not on age alone.")

    def _hazard(self, insured: Insured, timeline: Timeline) -> Hazard:
        assert insured.year is not None
        inner = hazard(self.intensity, insured, timeline)
        if self.factor is not None:
            origins = [insured.age, insured.year]
            return _times(inner, timeline.follow(self.factor, origins), checked=False)
        assert self.rate is not None
        assert self.base_year is not None
        rate = timeline.follow(self.rate, [insured.age])
        lead = insured.year - self.base_year
        if not isinstance(self.rate, Function):
            inner = inner._replace(growth=inner.growth + jnp.abs(jnp.log1p(-self.rate)))
        return _times(inner, lambda now: jnp.exp(jnp.log1p(-rate(now)) * (lead + now.time)))

    def _checks(self, name: str, insured: Insured) -> list[Check]:
        if insured.year is None:
            raise ValueError(
                f"{name} improves by calendar year. Give the Policy its year= of issue."
            )
        checks = intensity_checks(self.intensity, name, insured)
        if self._scale_ages and (ages := getattr(self.intensity, "ages", None)) is not None:
            (first, last), youngest = self._scale_ages, insured.age + insured.start
            oldest = jnp.minimum(insured.age + insured.end, ages[-1] + 1)
            inside = (youngest >= first - TIE) & (oldest <= last + 1 + TIE)
            message = (
                f"The policy needs {name} from age {{0}} to {{1}}, but its scale of improvement "
                f'has the ages {first} to {last}. Read it with beyond="nearest" or beyond="zero".'
            )
            is_needed = (oldest > youngest) & insured.is_met
            checks.append(Check(inside | ~is_needed, message, (youngest, oldest)))
        if self.base_year is not None:
            checks.append(finite(f"base_year of {name}", self.base_year))
        if isinstance(self.rate, Array):
            message = f"The improvement rate of {name} is {{0}}; give a fraction below 1."
            checks += [
                finite(f"rate of {name}", self.rate),
                Check(self.rate < 1, message, (self.rate,)),
            ]
        return checks


class ByDuration(AbstractIntensity):
    """An intensity `f(age, duration)`, where duration is the time spent in the state.

    The age is the attained age. The function may be infinite at duration zero, and may jump at
    fixed ages, durations or ages at entry. It also serves as the size of a payment.

    >>> recovery = ByDuration(lambda age, duration: 0.1 + 2 * jnp.exp(-3 * duration))
    >>> print(f"{recovery.function(40.0, 0.0):.1f}")
    2.1
    """

    function: Function

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = Function.of(function, "ByDuration", 2)

    def _hazard(self, insured: Insured, timeline: Timeline) -> Hazard:
        return Hazard(timeline.follow_sojourn(self.function, insured.age), checked=False)

    def _checks(self, name: str, insured: Insured) -> list[Check]:
        return []


class ByReserve(AbstractIntensity):
    """An amount, a rate or an intensity `f(t, v)` that depends on the reserve.

    It makes Thiele's equation nonlinear, so that `premium` has to find a root.

    Args:
        function: Of `t`, the years since issue, and `v`, the reserve of the state that pays or is
            left. For an amount due on a date, `v` is the reserve after all that is due then. The
            function may have kinks. Where it jumps as `v` moves, derivatives are NaN.

    >>> from jaxrisk import life
    >>> floored = ByReserve(lambda t, v: jnp.maximum(v - 1500, 0))
    >>> surrender_value = life.Insurance("alive", "lapsed", floored)
    """

    function: Function

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise ValueError(f"ByReserve needs a function of (t, v), not {function!r}.")
        self.function = Function.of(function, "ByReserve", 2)

    def _hazard(self, insured: Insured, timeline: Timeline) -> Hazard:
        return Hazard(timeline.follow_reserve(self.function), checked=False)

    def _checks(self, name: str, insured: Insured) -> list[Check]:
        return []


def _times(inner: Hazard, factor: Coefficient, checked: bool = True) -> Hazard:
    scaled = inner._replace(
        force=lambda now: factor(now) * inner.force(now), checked=checked and inner.checked
    )
    if (certain := inner.certain) is None:
        return scaled

    def still_certain(now: Moment) -> Array:
        return certain(now) & (factor(now) > 0)

    return scaled._replace(certain=still_certain)
