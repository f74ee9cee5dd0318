"""Lundberg's exponents and bounds, and the asymptotic forms of the probability of ruin."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float, divide
from jaxrisk._core.checks import Check, Status, accurate, checked, positive
from jaxrisk._numerics.space.tails import Tail
from jaxrisk._numerics.time.markov import with_diagonal
from jaxrisk.distributions.internal import tilt
from jaxrisk.ruin._asymptotics.cumulant import Cumulant, LongRun, period_gap
from jaxrisk.ruin._functionals import Capital, Result
from jaxrisk.ruin._model.arrivals import Cox, Renewal
from jaxrisk.ruin._model.chain import Model
from jaxrisk.ruin._model.environments import Regimes
from jaxrisk.ruin._model.surplus import Surplus
from jaxrisk.ruin._questions import Answers, Capitals, Values, answer
from jaxrisk.ruin._request import Request, capital_check, require_model, scalar

Scalar = Float[Array, ""]

_DEPTHS = np.array([15.0, 20.0])  # R u at which the Cramér-Lundberg constant is read off.
_CONSTANT_TOLERANCE = 1e-4


def loading(model: Model) -> Scalar:
    """c / (λμ) - 1: the long-run premium over the long-run claims, less one.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.loading(book):.4f}")
    0.2500
    """
    return _loading(require_model(model))


def adjustment_coefficient(model: Model) -> Scalar:
    """The R > 0 for which ψ(u) falls as exp(-R u): the root of θ(R) = 0.

    θ(s) is the long-run growth rate of E exp(-s X_t), where X_t is the change in the reserve. For
    a `Surplus` it is λ (E exp(sZ) - 1) - cs + σ²s²/2. A heavy tail or a missing loading is refused.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.adjustment_coefficient(book):.10f}")
    0.2000000000
    """
    return _adjustment_coefficient(require_model(model))


def critical_time(model: Model, u: Capital) -> Result:
    """u / θ'(R): when ruin from a large capital `u` happens, if it does. Shaped like `u`.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.critical_time(book, 10.0):.4f}")  # 10 / (1 / 0.8² - 1.25)
    32.0000
    """
    return _critical_time(require_model(model), as_float(u, "u"))


def finite_time_exponent(model: Model, y: ArrayLike) -> Scalar:
    """R_y = max over s of s - y θ(s), for a horizon of `y` years for each unit of capital.

    Before the critical time, ψ(u, y u) falls as exp(-R_y u). After it, ψ(u) - ψ(u, y u) does.
    At the critical time R_y has its least value, the adjustment coefficient. `y` is one number.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.finite_time_exponent(book, 1.0):.6f}")  # At s = 1/3.
    0.250000
    """
    return _finite_time_exponent(require_model(model), as_float(y, "y"))


def lundberg_bound(
    model: Model, u: Capital, horizon: ArrayLike | None = None, regime: ArrayLike | None = None
) -> Result:
    """An upper bound C exp(-R u) on ψ(u), shaped like `u`. It may be above one.

    C is 1 without regimes. With them it is h at the start over the least h, where h is the
    eigenvector that belongs to θ. Before the critical time, a `horizon` gives the sharper bound
    C exp(-R_y u). A `Cox` model must be a finite Markov chain.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.lundberg_bound(book, 10.0):.6f}")  # exp(-2)
    0.135335
    """
    numbers = as_float(u, "u"), scalar(horizon, "horizon"), scalar(regime, "regime")
    return _lundberg_bound(require_model(model), *numbers)


def cramer_lundberg_approximation(
    model: Model, u: Capital, regime: ArrayLike | None = None
) -> Result:
    """C exp(-R u), where C is the limit of exp(R u) ψ(u). It is shaped like `u`.

    For a `Surplus`, C = (c - λμ) / θ'(R). For other models it is read off the solution far in the
    tail, to a relative 1e-4 or better.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.cramer_lundberg_approximation(book, 10.0):.6f}")  # 0.8 exp(-2)
    0.108268
    """
    model, u = require_model(model), as_float(u, "u")
    if isinstance(model, Surplus):
        return _classical_asymptote(model, u, scalar(regime, "regime"))
    request = Request.of(model, None, regime, {}, floor=jnp.exp(-_DEPTHS[1] - 2))
    root = adjustment_coefficient(model)
    points = jax.lax.stop_gradient(jnp.divide(_DEPTHS, root))
    return _solved_asymptote(answer(Values(), request, Capitals(points)), root, u)


def subexponential_approximation(model: Model, u: Capital) -> Result:
    """λ E max(Z - u, 0) / (c - λμ), the form of ψ(u) far out when claims have a heavy tail.

    Rates are long-run averages, so it is the same from every regime. It converges slowly. The
    result is shaped like `u`.

    >>> from jaxrisk import distributions as dist, ruin
    >>> claims = dist.Pareto(shape=2.0, scale=1.0)
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=claims)
    >>> print(f"{ruin.subexponential_approximation(book, 99.0):.4f}")  # 0.01 / 0.25
    0.0400
    """
    return _subexponential(require_model(model), as_float(u, "u"))


def tilted(model: Model) -> Surplus | Regimes | Renewal:
    """The model that the reserve follows on its way to ruin from a large capital.

    Claims are more frequent and larger, by the factor exp(R z), and ruin is certain. A `Cox`
    model must be a finite Markov chain, and gives `Regimes`.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> doomed = ruin.tilted(book)
    >>> print(f"{doomed.claim_rate:.4f} {doomed.claims.mean():.4f}")  # Both 1 / (1 - R).
    1.2500 1.2500
    """
    return tilt_with_weights(require_model(model))[0]


def _as_regimes(model: Model) -> tuple[Model, list[Check]]:
    if isinstance(model, Cox):
        return model._markov(True)[0], list(model._checks())
    return model, []


@checked
def _loading(model: Model) -> tuple[Array, Status]:
    long_run = LongRun.of(model)
    outgo = long_run.outgo
    message = "Claims are {0} a year on average; a loading needs them above zero."
    checks = [*long_run.checks, Check(outgo > 0, message, (outgo,))]
    return long_run.premium / outgo - 1, Status.of(checks)


@checked
def _adjustment_coefficient(model: Model) -> tuple[Array, Status]:
    root, checks = Cumulant.of(model).exponent()
    return root, Status.of(checks)


@checked
def _critical_time(model: Model, u: Array) -> tuple[Array, Status]:
    cumulant = Cumulant.of(model)
    root, checks = cumulant.exponent()
    return u / cumulant.slope(root), Status.of([*checks, capital_check(u)])


_TOO_SOON = "The reserve cannot fall that fast, so the exponent is infinite. Give a longer time."


@checked
def _finite_time_exponent(model: Model, y: Array) -> tuple[Array, Status]:
    y_check, cumulant = positive("y", y), Cumulant.of(model)
    root, checks = cumulant.exponent()
    s, is_found = cumulant.saddle(1 / y, root)
    return s - y * cumulant(s), Status.of([*checks, y_check, Check(is_found, _TOO_SOON)])


@checked
def _lundberg_bound(
    model: Model, u: Array, horizon: Array | None, regime: Array | None
) -> tuple[Array, Status]:
    model, model_checks = _as_regimes(model)
    cumulant = Cumulant.of(model)
    root, checks = cumulant.exponent()
    start, start_checks = cumulant.long_run.chain.start(regime)
    checks = [*model_checks, *checks, *start_checks, capital_check(u)]

    def bound(u: Array, s: Array, theta: Array) -> Array:
        vector = cumulant.gap(s, theta)[1]
        growth = 0.0 if horizon is None else theta * horizon
        return start @ vector / vector.min() * jnp.exp(growth - s * u)

    if horizon is None:
        return bound(u, root, jnp.zeros(())), Status.of(checks)
    critical = cumulant.slope(root)

    def sharper(u: Array) -> tuple[Array, Array]:
        is_early = u > critical * horizon
        s, is_found = cumulant.saddle(jnp.where(is_early, u / horizon, critical), root)
        return bound(u, s, cumulant(s)), is_found

    values, is_found = jnp.vectorize(sharper)(u)
    return values, Status.of([*checks, positive("horizon", horizon), Check(is_found, _TOO_SOON)])


@checked
def _classical_asymptote(model: Surplus, u: Array, regime: Array | None) -> tuple[Array, Status]:
    cumulant = Cumulant.of(model)
    (root, checks), long_run = cumulant.exponent(), cumulant.long_run
    no_claims, no_gains = (Tail.is_empty(long_run.chain.tails(sign)) for sign in (1, -1))
    message = "With claims of both signs, give the model as Regimes([model], generator=[[0]])."
    checks += [
        *long_run.chain.start(regime)[1],
        capital_check(u),
        Check(no_claims | no_gains, message),
    ]
    # With only gains, the reserve cannot jump past zero.
    constant = jnp.where(no_gains, (long_run.premium - long_run.outgo) / cumulant.slope(root), 1.0)
    return constant * jnp.exp(-root * u), Status.of(checks)


@checked
def _solved_asymptote(found: Answers, root: Array, u: Array) -> tuple[Array, Status]:
    nearer, constant = found.value * jnp.exp(root * found.capital)
    error = jnp.abs(nearer / constant - 1) + found.error[1] / found.value[1]
    remedy = "ψ reaches its exponential form too slowly. Use ruin.probability."
    checks = [
        capital_check(u),
        accurate(error, _CONSTANT_TOLERANCE, remedy),
        *found.status.first_failure().checks(),
    ]
    return constant * jnp.exp(-root * u), Status.of(checks)


@checked
def _subexponential(model: Model, u: Array) -> tuple[Array, Status]:
    long_run = LongRun.of(model)
    excess = long_run.chain.map(lambda x: 0 * u if x.claims is None else x.claims._stop_loss(u))
    message = "claims have a light tail, so use cramer_lundberg_approximation."
    checks = [*long_run.checks, Check(long_run.mgf_bound == 0, message), long_run.loading_check()]
    if isinstance(model, Cox):
        # Periods must not bring so many claims that their number is the heavier tail.
        is_light = jnp.isfinite(period_gap(model, 1e-9, 0.0))
        message = "The number of claims in a period has a heavy tail, so this form does not hold."
        checks.append(Check(is_light, message))
    value = divide(long_run.per_year(excess), long_run.premium - long_run.outgo)
    return value, Status.of([*checks, capital_check(u)])


@checked
def tilt_with_weights(
    model: Model,
) -> tuple[tuple[Surplus | Regimes | Renewal, Array, Array], Status]:
    """The tilted model, R and the eigenvector h.

    A tilted path has the likelihood ratio exp(R × the change in the reserve) h_start / h_now, at
    any time for regimes and just after a claim for renewals. It starts as the model does.
    """
    model, model_checks = _as_regimes(model)
    cumulant = Cumulant.of(model)
    root, checks = cumulant.exponent()
    vector = cumulant.gap(root, jnp.zeros(()))[1]

    def of_surplus(x: Surplus) -> Surplus:
        premium = x._drift(0.0, 0.0) - root * x._variance(0.0, 0.0)
        if x.claims is None:
            return Surplus(premium=premium, volatility=x.volatility)
        s = jnp.where(x._claim_rate(0.0) > 0, root, 0.0)
        rate = x._claim_rate(0.0) * (1 + x.claims._mgf_minus_one(s))
        return Surplus(
            premium=premium, claim_rate=rate, claims=tilt(x.claims, s), volatility=x.volatility
        )

    if isinstance(model, Renewal):
        waits, claims = tilt(model.waits, -model.premium * root), tilt(model.claims, root)
        result = Renewal(premium=model.premium, waits=waits, claims=claims)
    elif isinstance(model, Regimes):
        generator = with_diagonal(jnp.asarray(model.generator) * vector / vector[:, None])
        start = cumulant.long_run.chain.start(None)[0]
        result = Regimes(list(map(of_surplus, model.surpluses)), generator=generator, initial=start)
    else:
        assert isinstance(model, Surplus)
        result = of_surplus(model)
    return (result, root, vector), Status.of(model_checks + checks)
