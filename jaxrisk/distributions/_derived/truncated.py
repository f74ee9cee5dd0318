"""A law given that it lies between two bounds."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import clamp, finite_part, optional_float, require_scalar, stored
from jaxrisk._core.checks import Check
from jaxrisk.distributions._calculus import integrals
from jaxrisk.distributions._calculus.hooks import End
from jaxrisk.distributions._calculus.inversion import gaps
from jaxrisk.distributions._calculus.special import boost_where, is_unboosted
from jaxrisk.distributions._derived.shifted import Shifted
from jaxrisk.distributions._families.discrete import Discrete
from jaxrisk.distributions._law import Law, require_law

_LEAST = 1e-250  # A smaller probability leaves no room in floating point for a tail under it.
_NARROWEST = 1e-7  # A difference this much smaller than its terms still has nine digits.
# Distances from a bound, in units of 1 / hazard rate: for a light tail, then for a power tail.
_NEAR, _FAR = np.geomspace(1.0, 1e5, 45), np.geomspace(1e5, 1e17, 31)[1:]


class Truncated(Law):
    """The law of Z given that lower <= Z <= upper. Either bound may be left out.

    Amounts outside the bounds never occur, so this is the law of the claims that are reported
    above a threshold, and goes with the rate of those claims. To cap amounts, use `Layer`.
    With S the survival function of `law`, and for x between the bounds,

        P(Z > x | lower <= Z <= upper) = (S(x) - S(upper)) / P(lower <= Z <= upper).

    >>> from jaxrisk.distributions import Exponential
    >>> reported = Truncated(Exponential(mean=2.0), lower=5.0)
    >>> print(f"{reported.mean():.4f} {reported.cdf(5.0):.4f}")
    7.0000 0.0000
    """

    law: Law
    lower: Array | None
    upper: Array | None

    def __init__(
        self, law: Law, *, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        self.law = require_law(law, "law")
        self.lower, self.upper = optional_float(lower, "lower"), optional_float(upper, "upper")

    def _checks(self, name: str) -> Iterable[Check]:
        yield from self.law._checks(f"{name}.law")
        for field, bound in [("lower", self.lower), ("upper", self.upper)]:
            if bound is not None:
                require_scalar(bound, f"{name}.{field}")
                message = f"{name}.{field} is nan; give a number, or None for no bound."
                yield Check(~jnp.isnan(bound), message)
        low, high = self._bound(False), self._bound(True)
        message = f"{name}.lower is {{0}} and {name}.upper is {{1}}; give lower below upper."
        yield Check((low <= high) & (low < jnp.inf) & (high > -jnp.inf), message, (low, high))
        probability = self._probability()
        yield Check(
            probability > _LEAST,
            f"{name}.law lies from {{0}} to {{1}} with probability {{2}}; give bounds that hold "
            "more of it.",
            (low, high, probability),
        )
        if self.lower is not None and self.upper is not None:
            terms = jnp.minimum(self._past(False, True), self._past(True, False))
            yield Check(
                probability > _NARROWEST * terms,
                f"{name}.lower is {{0}} and {name}.upper is {{1}}: the probability between them "
                "is lost to rounding. Move them apart, or use a Discrete law.",
                (low, high),
            )

    @property
    def _continuous(self) -> bool:
        return self.law._continuous

    @property
    def _signed(self) -> bool:
        return self.law._signed

    def _bound(self, top: bool) -> Array:
        """The upper bound if `top`, or else the lower. It is infinite if it was left out."""
        bound = self.upper if top else self.lower
        return jnp.asarray(jnp.inf if top else -jnp.inf) if bound is None else bound

    def _within(self, x: ArrayLike) -> Array:
        return clamp(x, self._bound(False), self._bound(True))

    def _past(self, top: bool, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        """`law._beyond` at a bound, which may be infinite."""
        bound = self._bound(top)
        endless = jnp.where(upper == top, 0.0, self.law._mass())
        if (self.upper if top else self.lower) is None:
            return endless
        if is_unboosted(boost) and self.lower is not None and self.upper is not None:
            # The same call gives both sides of both bounds, so it is compiled once for all uses.
            bounds = finite_part(jnp.stack([self.lower, self.lower, self.upper, self.upper]))
            masses = stored(self.law._beyond(bounds, np.array([True, False, True, False])))
            mass = jnp.where(upper, masses[2 * top], masses[2 * top + 1])
        else:
            boost = boost_where(jnp.isfinite(bound), boost)
            mass = self.law._beyond(finite_part(bound), upper, boost)
        return jnp.where(jnp.isfinite(bound), mass, endless)

    def _by_tails(self, top: bool) -> ArrayLike:
        """Whether a mass that ends at this bound is best taken as a difference of upper tails."""
        if (self.upper if top else self.lower) is None:
            return top
        return 2 * self._past(top, True) < self.law._mass()

    def _continuous_probability(self) -> Array:
        if self.upper is None or self.lower is None:
            return self._past(False, True) if self.upper is None else self._past(True, False)
        side = self._by_tails(False) | (self.upper == jnp.inf)
        return jnp.where(side, 1.0, -1.0) * (self._past(False, side) - self._past(True, side))

    def _kept(self) -> tuple[Array, Array]:
        """The law's atoms, with no weight on those outside the bounds."""
        values, weights = self.law._atoms()
        inside = self._within(values)
        return inside, jnp.where(inside == values, weights, 0.0)

    def _probability(self) -> Array:
        """P(lower <= Z <= upper)."""
        return self._continuous_probability() + self._kept()[1].sum()

    def _cut_off(self, top: bool) -> Array:
        """P(Z > upper) if `top`, or else P(Z < lower)."""
        (values, weights), bound = self.law._atoms(), self._bound(top)
        outside = values > bound if top else values < bound
        return self._past(top, top) + jnp.where(outside, weights, 0.0).sum()

    def _conditional(self, amount: Array) -> Array:
        """`amount` over the probability, in two steps since a quotient's derivative squares it."""
        probability = self._probability()
        scale = 1 / jax.lax.stop_gradient(probability)
        share = finite_part(amount) * scale * (1 / (probability * scale))
        return jnp.where(jnp.isinf(amount), amount, share)

    def _atoms(self) -> tuple[Array, Array]:
        values, weights = self._kept()
        return values, self._conditional(weights)

    def _mass(self) -> Array:
        return self._conditional(self._continuous_probability())

    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        empty = jnp.where(upper, x >= self._bound(True), x < self._bound(False))
        boost = jnp.where(empty, 0.0, boost) if jnp.ndim(boost) else boost
        if isinstance(upper, bool):
            side = self._by_tails(upper)
            edge = self._past(upper, side, boost)
        else:
            above, below = self._by_tails(True), self._by_tails(False)
            side = jnp.where(upper, above, below)
            edge = jnp.where(
                upper,
                self._past(True, above, boost_where(upper, boost)),
                self._past(False, below, boost_where(~jnp.asarray(upper), boost)),
            )
        within = self.law._beyond(self._within(x), side, boost)
        mass = jnp.where(side == upper, within - edge, edge - within)
        return self._conditional(jnp.where(empty, 0.0, mass))

    def _log_density(self, x: Array) -> Array:
        inside = (x >= self._bound(False)) & (x < self._bound(True))
        log = self.law._log_density(self._within(x)) - jnp.log(self._probability())
        return jnp.where(inside, log, -jnp.inf)

    def _knots(self) -> Array:
        knots, fixed = [self.law._knots()], jax.lax.stop_gradient(self)
        for top, bound in [(False, self.lower), (True, self.upper)]:
            if bound is None or not self._continuous:
                continue
            # The law's own knots may end before a remote bound, so more are laid from it inward.
            start = finite_part(fixed._bound(top))
            unit = fixed._past(top, not top) / fixed.law._density(start)
            most = fixed.law._size() + jnp.abs(start)
            steps = _NEAR if top and not self._signed else np.append(_NEAR, _FAR)
            steps = jnp.where((unit > 0) & (unit < most), unit, most) * steps
            knots.append(finite_part(bound) + (-steps if top else steps))
        return jnp.append(self._within(jnp.concatenate(knots)), self._kinks())

    def _kinks(self) -> Array:
        if not self._continuous:
            return jnp.zeros(0)
        kinks = self.law._kinks()
        bounds = [finite_part(x)[None] for x in (self.lower, self.upper) if x is not None]
        kinks = jnp.concatenate([jnp.where(self._within(kinks) == kinks, kinks, 0.0), *bounds])
        return kinks if self._signed else jnp.where(kinks < 0, 0.0, kinks)

    def _discrete(self) -> Discrete:
        """This law, if it has only atoms."""
        values, weights = self._kept()
        return Discrete(values=values, probabilities=weights)

    def _ends(self) -> tuple[End, End]:
        if not self._continuous:
            return self._discrete()._ends()
        (lower, upper), low, high = self.law._ends(), -self._bound(False), self._bound(True)
        return (
            End.where(low < lower.point, End.at(low), lower),
            End.where(high < upper.point, End.at(high), upper),
        )

    def _size(self) -> Array:
        return integrals.typical_size(self, self.law._size() + jnp.abs(self._within(0.0)))

    def _area(self, low: Array, high: Array | None) -> Array:
        """The integral of this law's survival function within the bounds, by default to the top."""
        if self.upper is None:
            if high is None:
                return self._conditional(self.law._stop_loss(low))
            return self._conditional(integrals.area(self.law, low, high))
        endless, top = jnp.isinf(self.upper), finite_part(self.upper)
        rest = self._cut_off(False) + self._probability()
        end = jnp.where(endless, low, top) if high is None else high
        found = integrals.area(
            self.law, low, end, self._cut_off(True), rest, endless=endless & (high is None)
        )
        return self._conditional(found)

    def _stop_loss(self, x: ArrayLike) -> Array:
        if not self._continuous:
            return super()._stop_loss(x)
        start = self._within(x)
        return jnp.where(x < self._bound(True), self._area(start, None) + (start - x), 0.0)

    def _start(self) -> Array:
        """A finite point with nothing below it, unless `_is_open_below`."""
        low = self._bound(False)
        return finite_part(low) if self._signed else jnp.where(low < 0, 0.0, low)

    def _is_open_below(self) -> Array:
        """Whether the law has gains that the lower bound leaves alone."""
        return (self._bound(False) < 0) & (self._cut_off(False) == 0)

    def _limited_from_below(self, x: Array) -> Array:
        """E min(Z, x), for x up to the upper bound, if the lower one cuts nothing off."""
        passing = self._cut_off(True)
        by_limit = self._conditional(self.law._limited_mean(x) - x * passing)
        return jnp.where(passing < 0.5, by_limit, x - self._conditional(self.law._shortfall(x)))

    def _limited_mean(self, x: ArrayLike) -> Array:
        if not self._continuous:
            return super()._limited_mean(x)
        start, end = self._start(), self._within(x)
        found = jnp.where(x < start, x, start + self._area(start, clamp(end, start, jnp.inf)))
        if not self._signed:
            return found
        capped = clamp(x, -jnp.inf, self._bound(True))
        return jnp.where(self._is_open_below(), self._limited_from_below(capped), found)

    def _shortfall(self, x: ArrayLike) -> Array:
        return jnp.asarray(x) - self._limited_mean(x)

    def _moment(self, k: int) -> Array:
        if k > 1 or not self._continuous:
            return super()._moment(k)
        mean = self._start() + self._area(self._start(), None)
        if not self._signed:
            return mean
        whole = self.law._mean()
        if self.upper is not None:
            capped = self._limited_from_below(finite_part(self.upper))
            whole = jnp.where(jnp.isinf(self.upper), whole, capped)
        return jnp.where(self._is_open_below(), whole, mean)

    def _variance(self) -> Array:
        # About the mean, since a remote or narrow law's second moment is nearly all its square.
        mean = finite_part(self._mean())
        centre = jax.lax.stop_gradient(mean)
        return integrals.moment(Shifted(self, by=-centre), 2) - (mean - centre) ** 2

    def _quantile(self, p: ArrayLike) -> Array:
        p = jnp.asarray(p, float)
        return self._at_shares(p, 1 - p) if self._continuous else self._discrete()._quantile(p)

    def _inverse(self, mass: Array, upper: Array) -> Array:
        if not self._continuous:
            return super()._inverse(mass, upper)
        return self._at_shares(jnp.where(upper, 1 - mass, mass), jnp.where(upper, mass, 1 - mass))

    def _at_shares(self, below: Array, above: Array) -> Array:
        """The point that splits this law in these shares, from the law's own nearer end."""
        below = self._cut_off(False) + below * self._probability()
        above = self._cut_off(True) + above * self._probability()
        upper = above < below
        return self._within(self.law._inverse(jnp.where(upper, above, below), upper))

    def _across_gaps(self) -> list[Array]:
        if not self._continuous:
            return self._discrete()._across_gaps()
        x, is_gap = gaps(self)
        return [jnp.where(is_gap, self._survival(x), 0.0), *self.law._across_gaps()]
