"""A user's law, with all that solvers need worked out from its survival function."""

import functools
from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import clamp, optional_float, require_count, require_scalar
from jaxrisk._core.checks import Check
from jaxrisk._core.functions import Function
from jaxrisk._numerics.polynomials import gauss_panels
from jaxrisk.distributions._calculus.atoms import sum_above
from jaxrisk.distributions._calculus.hooks import End
from jaxrisk.distributions._calculus.integrals import area_beyond
from jaxrisk.distributions._calculus.inversion import gaps
from jaxrisk.distributions._calculus.special import boosted
from jaxrisk.distributions._families.survey import (
    NEAR,
    Breaks,
    at_extremes,
    evaluate,
    far_tail,
    first_fault,
    locate_breaks,
    mesh,
    typical_value,
)
from jaxrisk.distributions._law import Law

_FEW = 8  # Up to this many points each get the whole rule. More share the sums over its panels.


class FromSurvival(Law):
    """The law on [0, ∞) with P(Z > x) = function(x).

    Write `function` for one number, with `jax.numpy`, and not as 1 - cdf, which loses the tail.
    Numbers that it closes over are parameters of the law. Its jumps are atoms, as is
    1 - function(0). Jumps and kinks are found, up to `max_breaks` of them.

    The exponent of a power tail (`tail_index`) and the rate of an exponential one (`mgf_bound`)
    are read from the far tail, unless they are given.

    >>> burr = FromSurvival(lambda x: (1 + x**2) ** -1.5)
    >>> print(f"{burr.mean():.4f} {burr.moment(3)}")
    1.0000 inf
    """

    function: Function
    tail_index: Array | None
    mgf_bound: Array | None
    _max_breaks: int = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        *,
        tail_index: ArrayLike | None = None,
        mgf_bound: ArrayLike | None = None,
        max_breaks: int = 4,
    ) -> None:
        if not callable(function):
            raise ValueError(f"function must be a function of x, not {function!r}.")
        self.function = Function.of(function, "the survival function", 1)
        self.tail_index = optional_float(tail_index, "tail_index")
        self.mgf_bound = optional_float(mgf_bound, "mgf_bound")
        self._max_breaks = require_count(max_breaks, "max_breaks")

    def _checks(self, name: str) -> Iterable[Check]:
        for field, value in [("tail_index", self.tail_index), ("mgf_bound", self.mgf_bound)]:
            if value is not None:
                require_scalar(value, f"{name}.{field}")
                yield Check(value >= 0, f"{name}.{field} is {{0}}; give zero or more.", (value,))
        subject = f"The survival function of {name}"
        knots, error = mesh(self.function.traced(), self._breaks().points)
        fault = first_fault(self.function.traced(), knots)
        yield Check(
            ~fault.is_outside,
            f"{subject} is {{0}} at x = {{1}}; it must lie from 0 to 1 for every x above zero.",
            (fault.value, fault.point),
        )
        yield Check(
            ~fault.rises,
            f"{subject} rises from {{0}} to {{1}} at x = {{2}}; give P(Z > x), which never rises.",
            (fault.before, fault.value, fault.point),
        )
        first, last, point = at_extremes(self.function.traced())
        yield Check(
            last <= 1e-2 * first,
            f"{subject} is still {{0}} at x = {{1}}; it must fall to zero.",
            (last, point),
        )
        yield Check(
            self._breaks().complete,
            f"{subject} has more than {self._max_breaks} jumps and kinks; raise max_breaks.",
        )
        far = far_tail(self.function.traced())
        yield Check(
            jnp.isfinite(self._breaks().end) | (far.log_value < -41) | (far.tail_index < 0.2),
            f"{subject} is lost to rounding at x = {{0}}. Write it without 1 - cdf.",
            (far.point,),
        )
        yield Check(
            error <= 1e-9,
            f"{subject} can be integrated only to {{0}}. Write it as a Mixture of smoother laws.",
            (error,),
        )

    def _breaks(self) -> Breaks:
        function = self.function.traced()
        if not function.has_switches(0):
            return Breaks(jnp.zeros(0), jnp.zeros(0), jnp.asarray(jnp.inf), jnp.asarray(True))
        return locate_breaks(function, self._max_breaks)

    def _atoms(self) -> tuple[Array, Array]:
        breaks, start = self._breaks(), evaluate(self.function.traced(), jnp.zeros(()))
        return jnp.append(breaks.points, 0.0), jnp.append(breaks.jumps, 1 - start)

    def _kinks(self) -> Array:
        return self._breaks().points

    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        function, breaks = self.function.traced(), self._breaks()
        # On a break, take the value from its right, whichever way the function compares.
        on_break = (jnp.abs(x[..., None] - breaks.points) < NEAR * breaks.points).any(axis=-1)
        x = jnp.where(on_break, x * (1 + 2 * NEAR), x)
        values = evaluate(function, jnp.append(x, 0.0))
        tails = values - sum_above(breaks.points, breaks.jumps, jnp.append(x, 0.0))
        tail, total = tails[:-1].reshape(x.shape), tails[-1]
        head = jnp.where(x < 0, 0.0, total - tail)
        mass = boosted(jnp.where(upper, tail, head), jnp.where(upper | (x > 0), boost, 0.0))
        if not jnp.ndim(boost):
            return mass
        # A boost can make the tail matter where the function has underflowed, so extend it.
        far = far_tail(function)
        extends = (jnp.isfinite(far.tail_index) | (far.rate > 0)) & jnp.isinf(breaks.end)
        outside = upper & extends & (x > far.point)
        ratio = jnp.where(outside, x, far.point) / far.point
        log = far.log_value - far.slope * (ratio - 1) + far.power * jnp.log(ratio)
        return jnp.where(outside, jnp.exp(jnp.where(outside, log + boost, 0.0)), mass)

    def _knots(self) -> Array:
        kinks = self._kinks()
        knots, _ = mesh(self.function.traced(), kinks)
        if not kinks.size:
            return knots
        # Knots on or next to a kink move with it, so that no panel is ever left across it.
        on_kink = jnp.abs(knots[:, None] - kinks) < 1e-3 * kinks
        fixed = jax.lax.stop_gradient(kinks)
        growth = (kinks - fixed) / jnp.where(fixed > 0, fixed, 1.0)
        return knots * (1 + on_kink @ growth / jnp.maximum(on_kink.sum(axis=1), 1))

    def _ends(self) -> tuple[End, End]:
        function, breaks = self.function.traced(), self._breaks()
        far = far_tail(function)
        index = far.tail_index if self.tail_index is None else self.tail_index
        rate = far.rate if self.mgf_bound is None else self.mgf_bound
        upper = End.unbounded(index=index, rate=jnp.where(jnp.isfinite(index), 0.0, rate))
        # The support starts at the last break that the function reaches without falling.
        flat = evaluate(function, breaks.points * (1 - NEAR)) >= 1 - 1e-15
        start = jnp.where(flat, breaks.points, 0.0).max(initial=0.0)
        return End.at(-start), End.where(jnp.isfinite(breaks.end), End.at(breaks.end), upper)

    def _moment(self, k: int) -> Array:
        return self._stop_loss(0.0) if k == 1 else super()._moment(k)

    def _stop_loss(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x, float)
        if x.size > _FEW:
            return super()._stop_loss(x)
        survival = functools.partial(evaluate, self.function.traced())
        excess = area_beyond(survival, self._knots(), self._tail_index(), clamp(x, 0.0, jnp.inf))
        return excess - jnp.where(x < 0, x, 0.0)

    def _across_gaps(self) -> list[Array]:
        x, is_gap = gaps(self)
        return [jnp.where(is_gap, self._survival(x), 0.0)]

    def _size(self) -> Array:
        function = jax.lax.stop_gradient(self.function.traced())
        x, weights = gauss_panels(
            typical_value(function) * np.append(0, 2.0 ** np.arange(-4, 9)), 8
        )
        start = evaluate(function, jnp.zeros(()))
        return jnp.where(start > 0, jnp.sum(weights * evaluate(function, x)) / start, 1.0)
