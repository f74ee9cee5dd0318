"""Totals of claims, and the questions that they answer."""

from collections.abc import Callable, Sequence
from typing import TypedDict, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxrisk._core.arrays import as_float, optional_float, require_count, require_scalar
from jaxrisk._core.checks import Check, Status, accurate, checked, raise_failure
from jaxrisk._core.functions import number_or_function
from jaxrisk._core.names import require_settings
from jaxrisk._core.undefined import with_infinities
from jaxrisk._jax.tracers import is_traced
from jaxrisk._printing import with_numbers
from jaxrisk.aggregate._claims.portfolio import ORDER, Portfolio
from jaxrisk.aggregate._claims.summands import tabulate
from jaxrisk.aggregate._questions import Question, ask
from jaxrisk.distributions import Law
from jaxrisk.distributions.internal import require_law

Rate = ArrayLike | Callable[[Array], ArrayLike]
Argument = Float[ArrayLike, "*shape"]
Result = Float[Array, "*shape"]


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

    __str__ = with_numbers


class _Total(Portfolio):
    """Methods that take a number also take an array, and return its shape."""

    __hash__ = object.__hash__  # pyright: ignore

    __str__ = with_numbers

    def cdf(self, x: Argument, **options: Unpack[Options]) -> Result:
        """P(S <= x)."""
        return self._checked(Question.CDF, as_float(x, "x"), options)

    def survival(self, x: Argument, **options: Unpack[Options]) -> Result:
        """P(S > x), to the same absolute error as `cdf`."""
        return self._checked(Question.SURVIVAL, as_float(x, "x"), options)

    def solve(self, x: Argument, **options: Unpack[Options]) -> Solution:
        """Like `cdf`, but with the error estimate and a status in place of an exception.

        The methods that need the distribution take these settings:
            tolerance: The absolute error allowed in a probability. By default 1e-8; with atoms,
                kinks or claims of both signs 1e-6; for a sample or atoms off a lattice 1e-5.
                A stop-loss premium may be off by this share of the typical total.
            cells: The length of the FFT, a multiple of 16. By default 8,192 or 32,768.
        """
        fields, status = self._ask(Question.CDF, as_float(x, "x"), options)
        return Solution(*fields, status=status)

    def stop_loss(self, x: Argument, **options: Unpack[Options]) -> Result:
        """E max(S - x, 0), which is infinite if the mean claim is."""
        return self._checked(Question.STOP_LOSS, as_float(x, "x"), options)

    def quantile(self, p: Argument, **options: Unpack[Options]) -> Result:
        """The least x with P(S <= x) >= p, or value at risk. At 0 and 1, the support's ends."""
        return self._checked(Question.QUANTILE, as_float(p, "p"), options)

    def tail_expectation(self, p: Argument, **options: Unpack[Options]) -> Result:
        """The mean of the worst 1 - p of outcomes: q + E max(S - q, 0) / (1 - p).

        It is never below the quantile q, and splits an atom there. It needs 0 <= p < 1, and
        at 0 it is the mean.
        """
        return self._checked(Question.TAIL_EXPECTATION, as_float(p, "p"), options)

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
        return _characteristic_function(self, as_float(s, "s"))

    def _ask(
        self, questions: ArrayLike | Sequence[int], arguments: Array, options: Options
    ) -> tuple[tuple[Array, Array], Status]:
        require_settings(options, Options)
        tolerance, cells = options.get("tolerance"), options.get("cells")
        if cells is not None and (cells := require_count(cells, "cells", 64)) % 16:
            raise ValueError(f"cells is {cells}; give a multiple of 16.")
        if tolerance is not None:
            require_scalar(tolerance := as_float(tolerance, "tolerance"), "tolerance")
        return ask(self, questions, arguments, tolerance, cells)

    def _checked(
        self, questions: ArrayLike | Sequence[int], arguments: Array, options: Options
    ) -> Array:
        (value, _), status = self._ask(questions, arguments, options)
        if not is_traced(value):
            raise_failure(status)
        return value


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


def _finite(s: Array) -> Check:
    return Check(jnp.isfinite(s), "s is {0}; give a finite number.", (s,))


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
def _characteristic_function(total: _Total, s: Array) -> tuple[Array, Status]:
    summands, checks = tabulate(total)
    value = jax.lax.map(summands.characteristic_function, s.ravel()).reshape(s.shape)
    checks.append(_finite(s))
    if total.discount is not None:
        # Where time was discretised, the Gauss rule must follow each atom's turning phase.
        turns = jnp.abs(
            s[..., None] * summands.atoms * total.discount * total.horizon / total._steps
        )
        error = jnp.minimum(turns / (3 * ORDER), 1.0) ** (2 * ORDER) @ summands.masses
        error = jnp.where(summands.grain > 0, error * jnp.abs(value), 0.0)
        checks.append(accurate(error, summands.tolerance, "Give more steps."))
    return value, Status.of(checks)
