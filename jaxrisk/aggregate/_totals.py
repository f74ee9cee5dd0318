"""Totals of claims, and the questions that they answer."""

from collections.abc import Callable
from typing import Any, TypedDict, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxrisk._numerics.arrays import as_float, finite_part, optional_float, require_count, within
from jaxrisk._numerics.checks import Check, Status, accurate, between, checked, positive, reported
from jaxrisk._numerics.functions import number_or_function, trace_functions
from jaxrisk._numerics.names import require_settings
from jaxrisk._numerics.undefined import undefined_where, with_infinities
from jaxrisk.aggregate._distribution import Distribution, Point
from jaxrisk.aggregate._portfolio import ORDER, Portfolio
from jaxrisk.aggregate._summands import Summands, tabulate
from jaxrisk.distributions import Law
from jaxrisk.distributions._idle import idle_with_gains
from jaxrisk.distributions._inversion import DIGITS, inside_check, level_checks
from jaxrisk.distributions._law import require_law

Rate = ArrayLike | Callable[[Array], ArrayLike]
Argument = Float[ArrayLike, "*shape"]
Result = Float[Array, "*shape"]

_REMEDY = "Give more cells or steps, or a larger tolerance, or round a sample to a coarser unit."


class Options(TypedDict, total=False):
    """The numerical settings that a total's methods take as keywords. See `solve`."""

    tolerance: ArrayLike | None
    cells: int | None


class Solution(eqx.Module):
    """What a total's `solve` found. If `status.ok` is false, the numbers are NaN.

    Attributes:
        value: P(S <= x), shaped like `x`.
        error: An estimate of its absolute error.
        status: Has `ok`, and `message()` to say what went wrong.

    >>> from jaxrisk import aggregate, distributions as dist
    >>> found = aggregate.CompoundPoisson(rate=3.0, claims=dist.Exponential(mean=1.0)).solve(0.0)
    >>> print(f"{found.value:.6f}", found.status.ok)  # exp(-3)
    0.049787 True
    """

    value: Result
    error: Result
    status: Status


class _Total(Portfolio):
    """Methods that take a number also take an array, and return its shape."""

    __hash__ = object.__hash__  # pyright: ignore

    def cdf(self, x: Argument, **options: Unpack[Options]) -> Result:
        """P(S <= x)."""
        return _cdf(*self._at(x, options))[0]

    def survival(self, x: Argument, **options: Unpack[Options]) -> Result:
        """P(S > x), to the same absolute error as `cdf`."""
        return 1 - self.cdf(x, **options)

    def solve(self, x: Argument, **options: Unpack[Options]) -> Solution:
        """Like `cdf`, but with the error estimate and a status in place of an exception.

        The methods that need the distribution take these settings:
            tolerance: The absolute error allowed in a probability. By default 1e-8; with atoms,
                kinks or claims of both signs 1e-6; for a sample or atoms off a lattice 1e-5.
                A stop-loss premium may be off by this share of the typical total.
            cells: The length of the FFT, a multiple of 16. By default 8,192 or 32,768.
        """
        fields, status = _reported_cdf(*self._at(x, options))
        return Solution(*fields, status=status)

    def stop_loss(self, x: Argument, **options: Unpack[Options]) -> Result:
        """E max(S - x, 0), which is infinite if the mean claim is."""
        return _stop_loss(*self._at(x, options))

    def quantile(self, p: Argument, **options: Unpack[Options]) -> Result:
        """The least x with P(S <= x) >= p, or value at risk. At 0 and 1, the support's ends."""
        return _quantile(*self._at_level(p, options))

    def tail_expectation(self, p: Argument, **options: Unpack[Options]) -> Result:
        """The mean of the worst 1 - p of outcomes: q + E max(S - q, 0) / (1 - p).

        It is never below the quantile q, and splits an atom there. It needs 0 < p < 1.
        """
        return _tail_expectation(*self._at_level(p, options))

    def mean(self) -> Float[Array, ""]:
        """E S = E Z ∫ rate(t) exp(-discount t) dt, which may be infinite."""
        return _moment(self, 1, False)

    def variance(self) -> Float[Array, ""]:
        """E (S - E S)², which may be infinite."""
        return self.central_moment(2)

    def moment(self, k: int) -> Float[Array, ""]:
        """E S^k for a whole `k`. It is infinite if E Z^k is."""
        return _moment(self, require_count(k, "k", 0), False)

    def central_moment(self, k: int) -> Float[Array, ""]:
        """E (S - E S)^k for a whole `k`. From 2 on, it is infinite if E Z^k is."""
        return _moment(self, require_count(k, "k", 0), True)

    def mgf(self, s: Argument) -> Result:
        """E exp(sS), which may be infinite."""
        return _mgf(self, as_float(s, "s"))

    def characteristic_function(self, s: Argument) -> Complex[Array, "*shape"]:
        """E exp(isS)."""
        return _characteristic_function(self, *tabulate(trace_functions(self)), as_float(s, "s"))

    def _distribution(self, options: Options) -> tuple[Distribution, Status]:
        require_settings(options, Options)
        tolerance, cells = options.get("tolerance"), options.get("cells")
        if cells is not None and (cells := require_count(cells, "cells", 64)) % 16:
            raise ValueError(f"cells is {cells}; give a multiple of 16.")
        if tolerance is not None:
            tolerance = positive("tolerance", as_float(tolerance, "tolerance")).values[0]
        summands, status = tabulate(trace_functions(self))
        return Distribution.of(summands, tolerance, cells), status  # pyright: ignore

    def _at(self, x: Argument, options: Options) -> tuple[Any, ...]:
        x, (law, status) = as_float(x, "x"), self._distribution(options)
        return self, law, status, x, law.at(finite_part(x).ravel())

    def _at_level(self, p: Argument, options: Options) -> tuple[Any, ...]:
        p, (law, status) = as_float(p, "p"), self._distribution(options)
        return self, law, status, p, *law.quantiles(jnp.where((p > 0) & (p < 1), p, 0.5).ravel())


class CompoundPoisson(_Total):
    """The law of S = Σ exp(-discount T_i) Z_i over the Poisson times T_i up to `horizon`.

    Args:
        rate: Expected claims a year. A number or a function of t, whose jumps are found.
        claims: The law of Z. Negative values are gains.
        horizon: In years.
        discount: A force of interest, or with a minus sign, of inflation. By default none.
        steps: The panels into which time is cut, and the most jumps that `rate` may have.
            By default 32 if `rate` is a function, and otherwise 8.

    >>> from jaxrisk import aggregate, distributions as dist
    >>> total = aggregate.CompoundPoisson(rate=3.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{total.cdf(0.0):.6f} {total.cdf(3.0):.6f} {total.variance():.1f}")
    0.049787 0.583329 6.0
    """

    __hash__ = object.__hash__  # pyright: ignore

    def __init__(
        self,
        *,
        rate: Rate,
        claims: Law,
        horizon: ArrayLike = 1.0,
        discount: ArrayLike | None = None,
        steps: int | None = None,
    ) -> None:
        self.rate = number_or_function(rate, "rate", 1)
        self.claims = require_law(claims, "claims")
        self.horizon = as_float(horizon, "horizon")
        self.discount = optional_float(discount, "discount")
        default = 32 if callable(rate) else 8
        self._steps = default if steps is None else require_count(steps, "steps")


class CompoundNegativeBinomial(_Total):
    """A `CompoundPoisson` whose rate is multiplied by one gamma factor with mean 1.

    `dispersion` is that factor's variance. The count is then negative binomial, with mean
    m = ∫ rate dt and variance m + dispersion m². Its usual size parameter is 1 / dispersion.

    >>> from jaxrisk import aggregate, distributions as dist
    >>> claims = dist.Exponential(mean=1.0)
    >>> total = aggregate.CompoundNegativeBinomial(rate=3.0, dispersion=0.5, claims=claims)
    >>> print(f"{total.variance():.1f}")
    10.5
    """

    dispersion: Array

    __hash__ = object.__hash__  # pyright: ignore

    def __init__(
        self,
        *,
        rate: Rate,
        dispersion: ArrayLike,
        claims: Law,
        horizon: ArrayLike = 1.0,
        discount: ArrayLike | None = None,
        steps: int | None = None,
    ) -> None:
        plain = CompoundPoisson(
            rate=rate, claims=claims, horizon=horizon, discount=discount, steps=steps
        )
        self.rate, self.claims, self.horizon = plain.rate, plain.claims, plain.horizon
        self.discount, self._steps = plain.discount, plain._steps
        self.dispersion = as_float(dispersion, "dispersion")

    @property
    def _dispersion(self) -> Array:
        return self.dispersion


# These last stages judge an answer. Each takes the total, so that a failure reaches its gradient.


def _input_checks(law: Distribution, status: Status) -> list[Check]:
    return [*status.checks(), positive("tolerance", law.tolerance)]


def _number(x: Array) -> Check:
    return Check(~jnp.isnan(x), "x is nan; give a number.")


def _finite(s: Array) -> Check:
    return Check(jnp.isfinite(s), "s is {0}; give a finite number.", (s,))


def _shaped(like: Array, tree: Any) -> Any:
    return jax.tree.map(lambda column: column.reshape(like.shape), tree)


def _answer(total: _Total, law: Distribution, value: Array, argument: Array) -> Array:
    """`value`, with NaN for the derivatives that it cannot have."""
    # The windows make room only for the outcomes that show in the value.
    value = undefined_where(True, value, idle_with_gains(total.claims, law.summands.sign))
    return with_infinities(value, (total, argument))


def _infinite_loss(law: Distribution) -> Array:
    return jnp.isinf(law.summands.means[jnp.where(law.summands.sign > 0, 0, 1)])


def _loss_check(law: Distribution, point: Point, needed: Array) -> Check:
    typical = jnp.maximum(law.summands.size * (1 + law.summands.count), point.stop_loss)
    error = jnp.where(needed & ~_infinite_loss(law), point.stop_loss_error, 0.0)
    return accurate(error, law.tolerance * typical, _REMEDY)


def _level_checks(law: Distribution, p: Array, point: Point) -> list[Check]:
    error = jnp.where((p > 0) & (p < 1), point.cdf_error, 0.0)
    return level_checks(p, error, law.tolerance, _REMEDY)


def _judge_cdf(
    total: _Total, law: Distribution, status: Status, x: Array, point: Point
) -> tuple[tuple[Array, Array], Status]:
    point = _shaped(x, point)
    value = jnp.where(jnp.isinf(x), x > 0, within(point.cdf, 0, 1))
    error = jnp.where(jnp.isinf(x), 0.0, point.cdf_error)
    checks = [*_input_checks(law, status), _number(x), accurate(error, law.tolerance, _REMEDY)]
    return (_answer(total, law, value, x), error), Status.of(checks)


_cdf, _reported_cdf = checked(_judge_cdf), reported(_judge_cdf)


@checked
def _stop_loss(
    total: _Total, law: Distribution, status: Status, x: Array, point: Point
) -> tuple[Array, Status]:
    point = _shaped(x, point)
    value = jnp.where(_infinite_loss(law), jnp.inf, within(point.stop_loss, 0, jnp.inf))
    value = jnp.where(jnp.isinf(x), jnp.where(x < 0, jnp.inf, 0.0), value)
    checks = [*_input_checks(law, status), _number(x), _loss_check(law, point, jnp.isfinite(x))]
    return _answer(total, law, value, x), Status.of(checks)


@checked
def _quantile(
    total: _Total, law: Distribution, status: Status, p: Array, x: Array, point: Point
) -> tuple[Array, Status]:
    x, point = _shaped(p, (x, point))
    means = law.summands.means
    up, down = jnp.where(law.summands.sign > 0, means, means[::-1]) > 0
    end = jnp.where(p > 0, jnp.where(up, jnp.inf, 0.0), jnp.where(down, -jnp.inf, 0.0))
    checks = [*_input_checks(law, status), between("p", p, 0, 1), *_level_checks(law, p, point)]
    return _answer(total, law, jnp.where((p > 0) & (p < 1), x, end), p), Status.of(checks)


@checked
def _tail_expectation(
    total: _Total, law: Distribution, status: Status, p: Array, x: Array, point: Point
) -> tuple[Array, Status]:
    x, point = _shaped(p, (x, point))
    checks = [*_input_checks(law, status), inside_check(p), *_level_checks(law, p, point)]
    excess, infinite = within(point.stop_loss, 0, jnp.inf), _infinite_loss(law)
    error = jnp.where(infinite, 0.0, point.stop_loss_error / (1 - p))
    value = x + excess / (1 - p)
    allowed = DIGITS * jnp.maximum(jnp.abs(value), law.summands.size)
    checks += [_loss_check(law, point, jnp.array(True)), accurate(error, allowed, "Lower p.")]
    return _answer(total, law, jnp.where(infinite, jnp.inf, value), p), Status.of(checks)


@checked
def _moment(total: _Total, k: int, is_central: bool) -> tuple[Array, Status]:
    checks, arrivals = list(total._checks()), total._arrivals()
    value = total._moment(arrivals, k, is_central) if k else jnp.ones(())
    message = "The moment is undefined: claims and gains both make it infinite."
    checks += [*arrivals.checks, Check(~jnp.isnan(value), message)]
    if k == 1 and is_central:
        checks.append(Check(jnp.isfinite(value), "The mean is infinite, so S - E S has none."))
        value = jnp.zeros(())
    return with_infinities(value, total), Status.of(checks)


@checked
def _mgf(total: _Total, s: Array) -> tuple[Array, Status]:
    checks, arrivals = [*total._checks(), _finite(s)], total._arrivals()
    value, resolved = total._mgf(arrivals, s)
    return with_infinities(value, (total, s)), Status.of([*checks, *arrivals.checks, resolved])


@checked
def _characteristic_function(
    total: _Total, summands: Summands, status: Status, s: Array
) -> tuple[Array, Status]:
    value = jax.lax.map(summands.characteristic_function, s.ravel()).reshape(s.shape)
    checks = [*status.checks(), _finite(s)]
    if total.discount is not None:
        # Where time was discretised, the Gauss rule must follow each atom's turning phase.
        turns = jnp.abs(
            s[..., None] * summands.atoms * total.discount * total.horizon / total._steps
        )
        error = jnp.minimum(turns / (3 * ORDER), 1.0) ** (2 * ORDER) @ summands.masses
        error = jnp.where(summands.grain > 0, error * jnp.abs(value), 0.0)
        checks.append(accurate(error, summands.tolerance, "Give more steps."))
    return value, Status.of(checks)
