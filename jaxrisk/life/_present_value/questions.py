"""The present value of a policy as a random variable."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float, require_count, require_scalar
from jaxrisk._core.checks import Check, Status, checked, finite
from jaxrisk.life._arguments import as_tolerance, as_years, place_of
from jaxrisk.life._horizon import window
from jaxrisk.life._methods.duration.solve import duration_check
from jaxrisk.life._model.basis import Basis, Transition
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.durations import has_duration
from jaxrisk.life._model.flows import Measure, Timing
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.random_interest import MarkovInterest
from jaxrisk.life._present_value import distribution
from jaxrisk.life._present_value.duration_moments import duration_moments
from jaxrisk.life._present_value.moments import Loss, moments
from jaxrisk.life._reserves import reserve

_PROBABILITIES = 1e-4


class PresentValue(eqx.Module):
    """What `present_value` gives. Each method solves when it is called.

    A moment's `tolerance` is relative to the larger of the moment and that power of the standard
    deviation. For the other methods it is an absolute error of probability.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> cover = [life.Insurance("alive", "dead", 1000)]
    >>> loss = present_value(life.Policy(age=40, term=20, state="alive", benefits=cover), basis)
    >>> print(f"{loss.mean():.3f}")  # 400 (1 - exp(-1))
    252.848
    """

    _policy: Policy
    _basis: Basis
    _t: Array
    _state: str = eqx.field(static=True)
    _duration: Array
    _premium: Array

    def mean(self, *, tolerance: ArrayLike | None = None) -> Float[Array, ""]:
        """The reserve."""
        return reserve(*self._loss(), tolerance=tolerance)

    def variance(self, *, tolerance: ArrayLike | None = None) -> Float[Array, ""]:
        """E (Y - E Y)²."""
        return self.central_moment(2, tolerance=tolerance)

    def central_moment(self, k: int, *, tolerance: ArrayLike | None = None) -> Float[Array, ""]:
        """E (Y - E Y)^k, for a whole `k`."""
        return self._moment(k, True, tolerance)

    def moment(self, k: int, *, tolerance: ArrayLike | None = None) -> Float[Array, ""]:
        """E Y^k, for a whole `k`."""
        return self._moment(k, False, tolerance)

    def variance_parts(
        self, *, years: int | None = None, tolerance: ArrayLike | None = None
    ) -> dict[Transition, Float[Array, " years"]]:
        """Hattendorff's split of the variance, by transition and by policy year.

        Entry n of (j, k) is the integral from n to n + 1 of v² p_j μ_jk (b_jk + V_k - V_j)². All
        entries add up to the variance. Random interest adds the key ("interest", "interest").
        `years` is the number of entries, by default enough for the term; a traced term needs it.
        """
        years = as_years(years, self._policy.term, "variance_parts")
        self._require_moments()
        self._require_markov("the split of the variance")
        return _parts(self._loss(), years, as_tolerance(tolerance, self._policy, self._basis))

    def cdf(self, x: Any, *, tolerance: ArrayLike = _PROBABILITIES) -> Float[Array, "..."]:
        """P(Y ≤ x), shaped like `x`. An atom within rounding of `x` counts."""
        return self._ask(distribution.cdf, as_float(x, "x"), tolerance)

    def quantile(self, p: Any, *, tolerance: ArrayLike = _PROBABILITIES) -> Float[Array, "..."]:
        """The least x with P(Y ≤ x) ≥ p, for `p` strictly between 0 and 1, shaped like `p`.

        In the outer percent of either tail, the tolerance shrinks in proportion to the tail.
        """
        return self._ask(distribution.quantile, as_float(p, "p"), tolerance)

    def tail_expectation(
        self, p: Any, *, tolerance: ArrayLike = _PROBABILITIES
    ) -> Float[Array, "..."]:
        """The mean of the worst 1 - `p` of outcomes: q + E (Y - q)⁺ / (1 - p) at the quantile q.

        Of an atom at q it takes just the part that fills the tail.
        """
        return self._ask(distribution.tail_expectation, as_float(p, "p"), tolerance)

    def _ask(self, question: distribution.Question, points: Array, tolerance: ArrayLike) -> Array:
        if isinstance(self._basis.interest, MarkovInterest):
            raise ValueError(
                "With random interest, only the moments of the present value are solved. "
                "Use simulate.histories for its distribution."
            )
        self._require_markov("the distribution")
        if any(x.measure is Measure.FACTOR for x in self._policy._flows().values()):
            raise ValueError(
                "With a Conversion, only the moments of the present value are solved. "
                "Use simulate.histories for its distribution."
            )
        return _answers(question, self._loss(), points, as_float(tolerance, "tolerance"))

    def _moment(self, k: int, central: bool, tolerance: ArrayLike | None) -> Array:
        self._require_moments()
        allowed = as_tolerance(tolerance, self._policy, self._basis)
        return _moment(self._loss(), require_count(k, "k", 0), central, allowed)

    def _require_markov(self, what: str) -> None:
        if has_duration(self._policy, self._basis):
            raise ValueError(
                f"In a model with duration, the moments are solved but not {what}. "
                "Use simulate.histories."
            )

    def _require_moments(self) -> None:
        random = isinstance(self._basis.interest, MarkovInterest)
        stays = has_duration(self._policy, self._basis)
        if random and stays:
            raise ValueError(
                "With both random interest and duration, only the mean is solved. "
                "Use simulate.histories."
            )
        for name, flow in self._policy._flows().items():
            if random and flow.timing is Timing.TRANSITION and flow.frequency:
                raise ValueError(
                    f"{name} is paid at the end of a period, and with random interest only its "
                    "mean is solved. Leave out its frequency=, or use simulate.histories."
                )
            if stays and flow.measure is Measure.SHARE:
                raise ValueError(
                    f"{name} depends on the reserve, and with duration only its mean is solved."
                )

    def _loss(self) -> Loss:
        require_scalar(self._t, "t")
        require_scalar(self._duration, "duration")
        return Loss(self._policy, self._basis, self._t, self._state, self._duration, self._premium)


def present_value(
    policy: Policy,
    basis: Basis,
    t: ArrayLike = 0.0,
    state: str | None = None,
    duration: ArrayLike = 0.0,
    premium: ArrayLike = 1.0,
) -> PresentValue:
    """The random present value Y at `t` of benefits and expenses, less `premium` times premiums.

    Its mean is `reserve` with the same arguments. It has `mean`, `variance`, `moment`,
    `central_moment`, `variance_parts`, `cdf`, `quantile` and `tail_expectation`.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> cover = [life.Insurance("alive", "dead", 1000)]
    >>> loss = present_value(life.Policy(age=40, term=20, state="alive", benefits=cover), basis)
    >>> print(f"{loss.variance() ** 0.5:.3f}")
    368.230
    """
    place = place_of(state, policy, basis)
    return PresentValue(
        policy,
        basis,
        as_float(t, "t"),
        basis.states[place],
        as_float(duration, "duration"),
        as_float(premium, "premium"),
    )


def _loss_checks(loss: Loss) -> list[Check]:
    return [finite("premium", loss.premium), duration_check(loss.duration)]


@checked
def _moment(loss: Loss, k: int, central: bool, tolerance: Array) -> tuple[Array, Status]:
    solve = duration_moments if has_duration(loss.policy, loss.basis) else moments
    policy, t, discount, earlier = window(*loss[:3], max(k, 2))
    found, checks = solve(loss._replace(policy=policy, t=t), k, tolerance)
    about_mean = [jnp.ones(()), jnp.zeros(()), *found.central]
    terms = (math.comb(k, i) * about_mean[i] * found.mean ** (k - i) for i in range(k + 1))
    value = about_mean[k] if central else sum(terms, jnp.zeros(()))
    return discount**k * value, Status.of([*_loss_checks(loss), *earlier, *checks])


@checked
def _parts(loss: Loss, years: int, tolerance: Array) -> tuple[dict[Transition, Array], Status]:
    found, checks = moments(loss, 2, tolerance, years)
    message = "years is {0}, but the term is {1}; give enough years to cover it."
    checks.append(Check(loss.policy.term <= years + TIE, message, (years, loss.policy.term)))
    return found.parts, Status.of([*_loss_checks(loss), *checks])


@checked
def _answers(
    question: distribution.Question, loss: Loss, points: Array, tolerance: Array
) -> tuple[Array, Status]:
    if question is distribution.cdf:
        valid, message = ~jnp.isnan(points), "x is {0}; give a number."
    else:
        valid = (points > 0) & (points < 1)
        message = "p is {0}; give a probability strictly between 0 and 1."
    value, checks = distribution.answers(question, loss, jnp.where(valid, points, 0.5), tolerance)
    own = [Check(valid, message, (points,)), *_loss_checks(loss)]
    return value, Status.of(own + checks)
