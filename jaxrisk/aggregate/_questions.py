"""What can be asked of a total's distribution. One compiled program answers it all."""

import enum
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxrisk._core.arrays import finite_part, within
from jaxrisk._core.checks import Check, Status, accurate, between, positive, reported
from jaxrisk._core.functions import trace_functions
from jaxrisk._core.undefined import undefined_where, with_infinities
from jaxrisk._jax.tracers import is_traced
from jaxrisk.aggregate._claims.portfolio import Portfolio
from jaxrisk.aggregate._claims.sample import Sample
from jaxrisk.aggregate._claims.summands import tabulate
from jaxrisk.aggregate._derivatives import solve
from jaxrisk.aggregate._distribution import Distribution
from jaxrisk.aggregate._scenarios import in_turn
from jaxrisk.aggregate._search import Found, Targets
from jaxrisk.distributions import Discrete, Empirical
from jaxrisk.distributions.internal import DIGITS, level_checks

_REMEDY = "Give more cells or steps, or a larger tolerance, or round a sample to a coarser unit."
_ROOM = 16  # Plain calls are padded to a power of this many points, so that shapes share a program.


class Question(enum.IntEnum):
    NONE = 0
    CDF = 1
    SURVIVAL = 2
    STOP_LOSS = 3
    QUANTILE = 4
    TAIL_EXPECTATION = 5


def ask(
    portfolio: Portfolio,
    questions: ArrayLike | Sequence[int],
    arguments: Float[Array, "*shape"],
    tolerance: Array | None,
    cells: int | None,
) -> tuple[tuple[Array, Array], Status]:
    """The answer for each argument, and the error of the cdf there. `questions` are broadcast."""
    portfolio, (shape, size) = trace_functions(portfolio), (arguments.shape, arguments.size)
    asked = np.broadcast_to(np.asarray(questions, np.int32), shape)
    if is_traced((portfolio, arguments, tolerance)):
        return _answers(portfolio, asked, arguments, tolerance, cells)
    room = _ROOM
    while room < size:
        room *= _ROOM if room < _ROOM**2 else 2
    asked, padded = (np.pad(np.ravel(np.asarray(x)), (0, room - size)) for x in (asked, arguments))
    results, status = _answers(portfolio, asked, padded, tolerance, cells)
    # NumPy cuts the results to size, since JAX would compile that for each shape.
    results = results if is_traced(results) else jax.device_get(results)
    value, error = (jax.device_put(x[:size].reshape(shape)) for x in results)
    return (value, error), status


@reported
def _answers(
    portfolio: Portfolio,
    questions: Int[ArrayLike, "*shape"],
    arguments: Float[ArrayLike, "*shape"],
    tolerance: Array | None,
    cells: int | None,
) -> tuple[tuple[Array, Array], Status]:
    size, shape = jnp.size(arguments), jnp.shape(arguments)
    # An empty call still has its input checked.
    asked, points = (jnp.pad(jnp.ravel(x), (0, int(not size))) for x in (questions, arguments))
    condensed, sample = portfolio, None
    # A bare sample is condensed out here, so that a batch of scenarios shares the work.
    if isinstance(portfolio.claims, Empirical | Discrete):
        sample = Sample.of(portfolio, cells)
    if sample is not None:
        values, weights = sample.condensed
        claims = Discrete(values=sample.sign * values, probabilities=weights)
        condensed = eqx.tree_at(lambda total: total.claims, portfolio, claims)
    model = condensed, sample, asked, tolerance
    value, (error, status) = in_turn(functools.partial(_answer, cells), model, points)
    value, error = (x[:size].reshape(shape) for x in (value, error))
    return (with_infinities(value, (portfolio, arguments)), error), status


def _answer(
    cells: int | None, model: tuple[Portfolio, Sample | None, Array, Array | None], argument: Array
) -> tuple[Array, tuple[Array, Status]]:
    portfolio, sample, question, tolerance = model
    summands, checks = tabulate(portfolio, sample or Sample.of(portfolio, cells))
    law = Distribution.of(portfolio, summands, tolerance, cells)
    if tolerance is not None:
        checks.append(positive("tolerance", tolerance))
    is_level = question >= Question.QUANTILE
    is_inside = jnp.where(is_level, (argument > 0) & (argument < 1), jnp.isfinite(argument))
    is_wanted = (question != Question.NONE) & is_inside
    target = jnp.where(is_wanted, argument, 0.5)
    found = solve(law, Targets(target, is_level, is_wanted))

    up, down = jnp.where(summands.sign > 0, summands.means, summands.means[::-1])
    cdf = jnp.where(is_inside, within(found.cdf, 0, 1), argument > 0)
    excess = within(found.stop_loss, 0, jnp.inf)
    stop_loss = jnp.where(jnp.isinf(up), jnp.inf, excess)
    stop_loss = jnp.where(is_inside, stop_loss, jnp.where(argument < 0, jnp.inf, 0.0))
    top, bottom = jnp.where(up > 0, jnp.inf, 0.0), jnp.where(down > 0, -jnp.inf, 0.0)
    quantile = jnp.where(is_inside, found.x, jnp.where(argument > 0, top, bottom))
    tail = found.x + excess / (1 - jnp.where(is_level, target, 0.5))
    # At p = 0 it is the mean. The slope in p is the mean less the least total, 0 or -inf.
    is_whole = (question == Question.TAIL_EXPECTATION) & (argument == 0)
    mean = (finite_part(up) - finite_part(down)) / (1 - jnp.where(is_whole, argument, 0.0))
    mean = undefined_where(is_whole & (down > 0), mean, argument)
    tail = jnp.where(is_whole, jnp.where(jnp.isinf(down), -jnp.inf, mean), tail)
    tail = jnp.where(jnp.isinf(up), jnp.inf, tail)
    value = jax.lax.select_n(question, cdf, cdf, 1 - cdf, stop_loss, quantile, tail)

    numbers = jax.lax.stop_gradient((law, argument, found, tail))
    checks += _checks(*numbers, question, is_wanted, jnp.isinf(up))
    return value, (found.cdf_error, Status.of(checks))


def _checks(
    law: Distribution,
    argument: Array,
    found: Found,
    tail: Array,
    question: Array,
    is_wanted: Array,
    is_infinite: Array,
) -> list[Check]:
    def where(applies: Array, check: Check) -> Check:
        return check._replace(holds=check.holds | ~applies)

    summands, is_level = law.summands, question >= Question.QUANTILE
    is_tail, is_loss = question == Question.TAIL_EXPECTATION, question == Question.STOP_LOSS
    typical = jnp.maximum(summands.size * (1 + summands.count), found.stop_loss)
    allowed = DIGITS * jnp.maximum(jnp.abs(finite_part(tail)), summands.size)
    of_cdf, of_level = level_checks(argument, found.cdf_error, law.tolerance, _REMEDY)
    of_loss = accurate(found.stop_loss_error, law.tolerance * typical, _REMEDY)
    of_tail = accurate(found.stop_loss_error / (1 - argument), allowed, "Lower p.")
    is_below_one = (argument >= 0) & (argument < 1)
    has_mean = (argument != 0) | ~jnp.isinf(summands.means).all()
    least = law.ladder.tops[0]
    is_too_low = (summands.span == 0) & ~summands.has_gains & (jnp.abs(found.x) <= least)
    too_low = "The quantile at p = {0} is within {1} of zero, too near to be placed. Move p inward."
    checks = [
        where(~is_level, Check(~jnp.isnan(argument), "x is nan; give a number.")),
        where(question == Question.QUANTILE, between("p", argument, 0, 1)),
        where(is_tail, Check(is_below_one, "p is {0}; give 0 or more, and below 1.", (argument,))),
        where(
            is_tail, Check(has_mean, "The mean is undefined: claims and gains are both infinite.")
        ),
        where(is_wanted & is_level & is_too_low, Check(of_cdf.holds, too_low, (argument, least))),
        where(is_wanted & ~is_loss, of_cdf),
        where(is_wanted & is_level, of_level),
        where(is_wanted & (is_loss | is_tail) & ~is_infinite, of_loss),
        where(is_tail & ~is_infinite, of_tail),
    ]
    return _at_first_failure(checks)


def _at_first_failure(checks: list[Check]) -> list[Check]:
    """The same checks, of the one point that fails first. Searching once compiles faster."""
    holds = jnp.stack([jnp.asarray(check.holds) for check in checks])
    which, point = jnp.divmod(jnp.argmin(holds), holds.shape[1])
    fails = ~holds[which, point]
    return [
        Check(~fails | (which != n), message, tuple(_pick(x, point) for x in values))
        for n, (_, message, values) in enumerate(checks)
    ]


def _pick(x: ArrayLike, point: Array) -> ArrayLike:
    return jnp.asarray(x)[point] if jnp.ndim(x) else x
