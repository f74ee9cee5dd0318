"""The premium at which a portfolio is likely to make no loss."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float, require_scalar
from jaxrisk._core.checks import Check, Status, checked, positive
from jaxrisk.life._arguments import TOLERANCE, income_check, place_of, require_premiums
from jaxrisk.life._methods.question import Job, Question, Wanted
from jaxrisk.life._methods.select import for_each, valuation
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.durations import parts_of_kind
from jaxrisk.life._model.intensities import ByReserve
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.random_interest import MarkovInterest
from jaxrisk.life._present_value.moments import Loss, moments
from jaxrisk.life._present_value.questions import present_value


def percentile_premium(
    policy: Policy,
    basis: Basis,
    *,
    lives: ArrayLike,
    probability: ArrayLike,
    tolerance: ArrayLike = 0.01,
) -> Float[Array, ""]:
    """The premium factor at which `lives` independent policies make no loss with `probability`.

    By the normal approximation, it solves n E Y + z √(n Var Y) = 0. Edgeworth's next terms
    estimate the error in the probability, and a portfolio too small for `tolerance` is refused.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(
    ...     age=40, term=20, state="alive",
    ...     benefits=[life.Insurance("alive", "dead", 1000)], premiums=[life.Annuity("alive", 1)],
    ... )
    >>> print(f"{life.percentile_premium(policy, basis, lives=1000, probability=0.95):.3f}")
    21.868
    """
    loss = present_value(policy, basis)
    loss._require_markov("the percentile premium")
    require_premiums(policy)
    if isinstance(basis.interest, MarkovInterest):
        raise ValueError("Random interest is shared by all lives, so they are not independent.")
    if parts_of_kind((policy, basis), ByReserve):
        raise ValueError(
            "With a ByReserve the loss is not linear in the premium. Use calibrate.solve on the "
            "mean and the variance of life.present_value."
        )
    given = {"lives": lives, "probability": probability, "tolerance": tolerance}
    return _percentile_premium(loss._loss(), *(as_float(x, name) for name, x in given.items()))


@checked
def _percentile_premium(
    loss: Loss, lives: Array, probability: Array, tolerance: Array
) -> tuple[Array, Status]:
    checks = [positive("lives", lives), positive("tolerance", tolerance)]
    require_scalar(probability, "probability")
    message = "probability is {0}; give a number strictly between 0 and 1."
    checks.append(Check((probability > 0) & (probability < 1), message, (probability,)))
    z, place = ndtri(probability), place_of(None, loss.policy, loss.basis)

    def solve(premium: Array) -> tuple[Array, Status]:
        found, checks = moments(loss._replace(premium=premium), 4, jnp.asarray(TOLERANCE))
        return jnp.append(found.mean, found.central), Status.of(checks)

    question = Question(*loss[:3], jnp.asarray(place), loss.premium, jnp.asarray(TOLERANCE))
    paid, _ = valuation(question, loss.duration, Job(Wanted.PAYMENTS))
    outgo, income = loss.policy._balance(paid.value)
    checks += [*paid.checks, income_check(income)]

    # The loss is linear in the premium, so five premiums give the first four moments at any.
    fair = outgo / income
    unit = jax.lax.stop_gradient(jnp.where(fair == 0, 1.0, jnp.abs(fair)))
    steps = np.arange(-2.0, 3.0)
    values, status = for_each(solve, fair + unit * steps)
    below, at_fair, above = values[1:4, 1]
    slope, bend = (above - below) / 2, (above + below) / 2 - at_fair
    # At d units over the fair premium: n (income unit d)² = z² (at_fair + slope d + bend d²).
    lead = lives * (income * unit) ** 2 - z**2 * bend
    loading = z * (z * slope + jnp.sqrt((z * slope) ** 2 + 4 * lead * at_fair)) / (2 * lead)
    message = "With only {0} lives, the normal approximation gives no premium that probability."
    checks += [*status.checks(), Check(lead > 0, message, (lives,))]

    polynomials = jax.lax.stop_gradient(np.linalg.inv(np.vander(steps)) @ values)
    _, variance, third, fourth = jnp.polyval(polynomials, jax.lax.stop_gradient(loading))
    skew, kurtosis = third / variance**1.5, fourth / variance**2 - 3
    second = kurtosis / 24 * (z**3 - 3 * z) + skew**2 / 72 * (z**5 - 10 * z**3 + 15 * z)
    error = norm.pdf(z) * (jnp.abs(skew * (z**2 - 1)) / 6 / lives**0.5 + jnp.abs(second) / lives)
    message = (
        "For {0} lives, the normal approximation misses the probability by about {1}, but the "
        "tolerance allows {2}. Raise tolerance=, or use simulate.histories."
    )
    checks.append(Check((variance == 0) | (error <= tolerance), message, (lives, error, tolerance)))
    return fair + unit * loading, Status.of(checks)
