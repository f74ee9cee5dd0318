"""Interest: flat, a function of time, or a curve."""

import abc
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float
from jaxrisk._core.checks import Check, finite
from jaxrisk._core.functions import Function, number_or_function
from jaxrisk.life._model.timeline import TIE, Coefficient, Listed, Timeline

Extrapolation = Literal["flat_forward", "flat_spot"] | None


class AbstractInterest(eqx.Module):
    @abc.abstractmethod
    def _force(self, timeline: Timeline) -> Coefficient: ...

    @abc.abstractmethod
    def _checks(self, start: Array, end: Array) -> list[Check]: ...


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

    def _force(self, timeline: Timeline) -> Coefficient:
        if self.force is not None:
            return timeline.follow(self.force)
        assert self.annual is not None
        if not isinstance(self.annual, Function):
            return timeline.follow(jnp.log1p(self.annual))
        annual = timeline.follow(self.annual)
        return lambda now: jnp.log1p(annual(now))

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
        shape, rates = self.maturities.shape, self._rates()[1]
        if len(shape) != 1 or shape == (0,) or rates.shape != shape:
            raise ValueError(
                f"A curve needs one rate for each maturity, but maturities has shape {shape} "
                f"and the rates have shape {rates.shape}."
            )

    @abc.abstractmethod
    def _forwards(self, forces: Array, widths: Array) -> Array: ...

    def _force(self, timeline: Timeline) -> Coefficient:
        name, rates = self._rates()
        widths = jnp.diff(self.maturities, prepend=0.0)
        forwards = self._forwards(rates if name == "force" else jnp.log1p(rates), widths)
        spot = forwards @ widths / self.maturities[-1]
        forwards = jnp.append(forwards, spot if self.extrapolation == "flat_spot" else forwards[-1])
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
