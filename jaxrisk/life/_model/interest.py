"""Interest: flat, a function of time, or a curve."""

import abc
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float, clamp
from jaxrisk._core.checks import Check, finite, warn_of_slip
from jaxrisk._core.functions import Function, number_or_function
from jaxrisk._jax.tracers import is_traced
from jaxrisk._numerics.polynomials import gauss_panels
from jaxrisk._printing import with_numbers
from jaxrisk.life._model.calendars import TIE, Listed
from jaxrisk.life._model.timeline import Coefficient, Timeline

Extrapolation = Literal["flat_forward", "flat_spot"] | None

_MOST_USUAL = 0.5


class AbstractInterest(eqx.Module):
    __str__ = with_numbers

    @abc.abstractmethod
    def _force(self, timeline: Timeline) -> Coefficient: ...

    @abc.abstractmethod
    def _checks(self, start: Array, end: Array) -> list[Check]: ...

    @abc.abstractmethod
    def _until_issue(self, t: Array) -> Array:
        """The integral of the force from a time `t` ≤ 0 to issue, or NaN if it is not known."""


class Quoted(AbstractInterest):
    """Interest given either as `annual` rates or as a `force`."""

    annual: eqx.AbstractVar[Any]
    force: eqx.AbstractVar[Any]

    def _rates(self) -> tuple[str, Any]:
        """The name of the field that is given, and its value."""
        return ("annual", self.annual) if self.force is None else ("force", self.force)


def _require_one(kind: str, annual: Any, force: Any) -> None:
    if (annual is None) == (force is None):
        raise ValueError(f"{kind} needs exactly one of annual= (the effective rate) and force=.")


def _warn_of_percent(annual: Any, force: Any) -> None:
    rates = force if annual is None else annual
    if not (callable(rates) or is_traced(rates)) and (np.abs(rates) > _MOST_USUAL).any():
        rate = np.ravel(rates)[np.nanargmax(np.abs(rates))]
        message = (
            f"An interest rate is {rate:g}, which is {100 * rate:g}% a year. Write 3% as 0.03."
        )
        warn_of_slip(message)


def _rate_check(name: str, rate: Array) -> Check:
    if name == "force":
        return Check(jnp.isfinite(rate), "The force of interest is {0}; give a number.", (rate,))
    message = "The annual interest rate is {0}; give a fraction above -1, such as 0.03."
    return Check(jnp.isfinite(rate) & (rate > -1), message, (rate,))


class Interest(Quoted):
    """An `annual` effective rate i, or a `force` of interest log(1 + i).

    Either is a number or a function of the time since issue.

    >>> flat = Interest(annual=0.03)
    >>> falling = Interest(force=lambda t: 0.02 + 0.02 * jnp.exp(-t / 10))
    """

    annual: Array | Function | None
    force: Array | Function | None

    def __init__(
        self,
        *,
        annual: ArrayLike | Callable[..., Any] | None = None,
        force: ArrayLike | Callable[..., Any] | None = None,
    ) -> None:
        _require_one("Interest", annual, force)
        self.annual = None if annual is None else number_or_function(annual, "annual", 1)
        self.force = None if force is None else number_or_function(force, "force", 1)
        _warn_of_percent(annual, force)

    def _force(self, timeline: Timeline) -> Coefficient:
        if self.force is not None:
            return timeline.follow(self.force)
        assert self.annual is not None
        if not isinstance(self.annual, Function):
            return timeline.follow(jnp.log1p(self.annual))
        annual = timeline.follow(self.annual)
        return lambda now: jnp.log1p(annual(now))

    def _until_issue(self, t: Array) -> Array:
        name, rate = self._rates()
        force = jnp.log1p if name == "annual" else jnp.asarray
        if not isinstance(rate, Function):
            return -t * force(rate)
        rules = (gauss_panels(t[..., None] * np.linspace(1, 0, n), 8) for n in (12, 8))
        fine, coarse = (jnp.sum(weights * force(rate(x)), (-2, -1)) for x, weights in rules)
        return fine * jnp.where(abs(jax.lax.stop_gradient(fine - coarse)) <= 1e-10, 1.0, jnp.nan)

    def _checks(self, start: Array, end: Array) -> list[Check]:
        name, rate = self._rates()
        if not isinstance(rate, Array):
            return []
        return [finite(f"{name} of the interest", rate), _rate_check(name, rate)]


class _Curve(Quoted):
    """A force of interest that is constant between maturities."""

    maturities: Float[Array, " maturity"]
    annual: Float[Array, " maturity"] | None
    force: Float[Array, " maturity"] | None
    start: Array
    extrapolation: Extrapolation = eqx.field(static=True)

    def __init__(
        self,
        *,
        maturities: Any,
        annual: Any = None,
        force: Any = None,
        extrapolation: Extrapolation = None,
        start: ArrayLike = 0.0,
    ) -> None:
        _require_one("A curve", annual, force)
        if extrapolation not in ("flat_forward", "flat_spot", None):
            raise ValueError(
                f'extrapolation is {extrapolation!r}; give "flat_forward", "flat_spot" or None.'
            )
        self.maturities = as_float(maturities, "maturities")
        self.annual = None if annual is None else as_float(annual, "annual")
        self.force = None if force is None else as_float(force, "force")
        self.start, self.extrapolation = as_float(start, "start"), extrapolation
        _warn_of_percent(annual, force)
        shape, rates = self.maturities.shape, self._rates()[1]
        if len(shape) != 1 or shape == (0,) or rates.shape != shape:
            raise ValueError(
                f"A curve needs one rate for each maturity, but maturities has shape {shape} "
                f"and the rates have shape {rates.shape}."
            )

    @abc.abstractmethod
    def _forwards(self, forces: Array, widths: Array) -> Array: ...

    def _forces(self) -> Array:
        """Up to each maturity, and then beyond the last."""
        name, rates = self._rates()
        widths = jnp.diff(self.maturities, prepend=0.0)
        forwards = self._forwards(rates if name == "force" else jnp.log1p(rates), widths)
        spot = forwards @ widths / self.maturities[-1]
        return jnp.append(forwards, spot if self.extrapolation == "flat_spot" else forwards[-1])

    def _until_issue(self, t: Array) -> Array:
        edges = self.start + jnp.pad(self.maturities, 1, constant_values=(0, np.inf))
        found = jnp.diff(clamp(edges, t[..., None], 0.0)) @ self._forces()
        return found * jnp.where((t >= self.start - TIE) | (t == 0), 1.0, jnp.nan)

    def _force(self, timeline: Timeline) -> Coefficient:
        forwards = self._forces()
        place = timeline.add(Listed(self.start + self.maturities, timeline.start))
        return lambda now: forwards[now.marks[place]]

    def _checks(self, start: Array, end: Array) -> list[Check]:
        checks = [finite("start of the curve", self.start), _rate_check(*self._rates())]
        rising = jnp.isfinite(self.maturities) & (jnp.diff(self.maturities, prepend=0.0) > 0)
        message = "The curve has the maturity {0} out of order; give rising maturities above zero."
        checks.append(Check(rising, message, (self.maturities,)))
        message = "The curve's start is {0}, but it is needed from time {1}."
        checks.append(Check(start >= self.start - TIE, message, (self.start, start)))
        if self.extrapolation is None:
            needed, last = end - self.start, self.maturities[-1]
            message = (
                "The curve is needed to maturity {0}, but ends at {1}. "
                'Give it extrapolation="flat_forward" or "flat_spot".'
            )
            checks.append(Check(needed <= last + TIE, message, (needed, last)))
        return checks


class SpotCurve(_Curve):
    """Zero-coupon rates, `annual` or as a `force`, at rising `maturities`.

    The logarithm of the discount factor is linear between maturities. Past the last,
    `extrapolation` keeps the last forward rate ("flat_forward") or the last spot rate
    ("flat_spot"); without it a longer policy is refused. Maturities count from `start`, a time
    since issue: to value a policy in force on today's curve, set it to the policy's `t`.

    >>> curve = SpotCurve(maturities=[1, 10], annual=[0.02, 0.03], extrapolation="flat_forward")
    """

    def _forwards(self, forces: Array, widths: Array) -> Array:
        return jnp.diff(forces * self.maturities, prepend=0.0) / widths


class ForwardCurve(_Curve):
    """Forward rates, each in force up to its maturity from the one before. See `SpotCurve`.

    >>> curve = ForwardCurve(maturities=[1, 10], force=[0.02, 0.03], extrapolation="flat_forward")
    """

    def _forwards(self, forces: Array, widths: Array) -> Array:
        return forces
