"""Functions that turn a model into a simpler one, for the same solvers."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import as_float, divide
from jaxrisk._core.checks import Check, Status, checked, positive
from jaxrisk._core.functions import Function, evaluate
from jaxrisk._numerics.time.markov import is_unique, limit_matrix, stationary, with_diagonal
from jaxrisk.distributions import Exponential, Law, Mixture
from jaxrisk.distributions.internal import require_law
from jaxrisk.ruin._equations.claims import Claims
from jaxrisk.ruin._equations.premium import Premium
from jaxrisk.ruin._equations.term import require_terms
from jaxrisk.ruin._equations.volatility import Volatility
from jaxrisk.ruin._model.arrivals import Cox, Renewal
from jaxrisk.ruin._model.chain import Chain, Model
from jaxrisk.ruin._model.environments import Regimes
from jaxrisk.ruin._model.mixing import MixedPoisson, with_rate_times
from jaxrisk.ruin._model.surplus import Surplus
from jaxrisk.ruin._request import require_model


def diffusion_model(model: Model | Sequence[Surplus]) -> Surplus | Regimes:
    """Replaces the claims by a Brownian motion with their mean and variance.

    The premium falls by λ E Z, and the squared volatility rises by λ E Z².

    Investment, inflation and functions of time and reserve carry over. `Regimes` are approximated
    one by one. A list is of independent lines of business with one reserve, invested as the first
    line says. `Renewal` and `Cox` claims get their long-run variance.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=9.0, claim_rate=8.0, claims=dist.Exponential(mean=1.0))
    >>> smooth = ruin.diffusion_model(book)
    >>> print(smooth.premium, smooth.volatility)
    1.0 4.0
    """
    if isinstance(model, Renewal | Cox):
        premium, volatility = _long_run_diffusion(model)
        return Surplus(premium=premium, volatility=volatility)
    if isinstance(model, Sequence):
        return _pooled(list(model))
    return _each(model, lambda surplus: _pooled([surplus]))


def small_claims_model(model: Surplus | Regimes, *, rate: ArrayLike) -> Surplus | Regimes:
    """Replaces the Brownian motion by `rate` small claims a year, and a premium that pays for them.

    They are exponential, with the mean volatility / √(2 rate), which keeps the variance. The error
    in ψ falls as one over the root of `rate`.

    >>> from jaxrisk import ruin
    >>> rough = ruin.small_claims_model(ruin.Surplus(premium=1.0, volatility=2.0), rate=50.0)
    >>> print(f"{rough.premium:.4f} {rough.claims.mean():.4f}")
    11.0000 0.2000
    """
    rate = as_float(rate, "rate")

    def convert(surplus: Surplus) -> Surplus:
        if surplus.volatility is None:
            return surplus
        if any(f.name != "premium" for f in surplus._functions()):
            raise ValueError("Small claims need a constant volatility, claim rate and claim size.")
        added, mean, total = _small_claims(surplus, rate)
        claims: Law = Exponential(mean=mean)
        if surplus.claims is not None:
            share = divide(added, total, 1.0)
            claims = Mixture([surplus.claims, claims], weights=jnp.stack([1 - share, share]))
        premium = _field(lambda t, r: evaluate(surplus.premium, t, r) + added * mean, [surplus])
        changes = {"premium": premium, "claim_rate": total, "claims": claims, "volatility": None}
        return dataclasses.replace(surplus, **changes)

    return _each(model, convert)


def averaged(model: Regimes) -> Surplus:
    """The surplus with the regimes' long-run premium, variance, claim rate and mix of claims.

    Each is Σ π_i x_i, for the long-run law π of the regimes. It is the limit of fast switching,
    and its adjustment coefficient is at least the model's.

    >>> from jaxrisk import distributions as dist, ruin
    >>> claims = dist.Exponential(mean=1.0)
    >>> books = [ruin.Surplus(premium=1.5, claim_rate=rate, claims=claims) for rate in (0.5, 2.0)]
    >>> model = ruin.Regimes(books, generator=[[-1.0, 1.0], [2.0, -2.0]])
    >>> print(f"{ruin.averaged(model).claim_rate:.4f}")  # 2/3 × 0.5 + 1/3 × 2
    1.0000
    """
    if not isinstance(model, Regimes):
        raise ValueError(f"model must be a ruin.Regimes, not {model!r}.")
    states = model.surpluses
    if not Chain.of(model).has_only(Premium, Volatility, Claims):
        raise ValueError("Averaging needs constant rates, and no investment or inflation.")
    premium, volatility, rates = _averages(model)
    volatility = volatility if any(x.volatility is not None for x in states) else None
    claiming = [index for index, x in enumerate(states) if x.claims is not None]
    if not claiming:
        return Surplus(premium=premium, volatility=volatility)
    weights = divide(rates[jnp.array(claiming)], rates.sum(), 1 / len(claiming))
    claims = Mixture([x.claims for x in states if x.claims is not None], weights=weights)
    return Surplus(premium=premium, claim_rate=rates.sum(), claims=claims, volatility=volatility)


def mixed_poisson(model: Surplus, *, mixing: Law) -> Any:
    """`model` with its claim rate times a factor that is drawn once, from the law `mixing`.

    From a `Discrete` law the result is `Regimes` that never switch, so ψ = Σ p_i ψ_i. From a
    continuous law it is a model for `probability`, `solve`, `surface`, `capital` and `premium`,
    which integrate over the factor. A gamma law makes the number of claims negative binomial.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> factor = dist.Discrete(values=[0.5, 1.5], probabilities=[0.5, 0.5])
    >>> print(*(x.claim_rate for x in ruin.mixed_poisson(book, mixing=factor).surpluses))
    0.5 1.5
    """
    if not isinstance(model, Surplus) or model.claims is None:
        raise ValueError("model must be a ruin.Surplus with claims.")
    if require_law(mixing, "mixing")._continuous:
        return MixedPoisson(model, mixing)
    factors, weights = _mixing_atoms(mixing)
    surpluses = [with_rate_times(model, factor) for factor in factors]
    generator = jnp.zeros((factors.size, factors.size))
    return Regimes(surpluses, generator=generator, initial=weights)


def _each(model: Model, convert: Callable[[Surplus], Surplus]) -> Surplus | Regimes:
    if isinstance(require_model(model), Surplus):
        return convert(model)  # pyright: ignore
    if not isinstance(model, Regimes):
        raise ValueError(f"This approximation does not take a ruin.{type(model).__name__}.")
    states = [convert(surplus) for surplus in model.surpluses]
    return Regimes(states, generator=model.generator, initial=model.initial)


def _field(function: Callable[[Any, Any], Array], lines: list[Surplus]) -> Any:
    """`function` of (t, reserve), or its one value if nothing varies."""
    return function if any(line._functions() for line in lines) else function(0.0, 0.0)


def _root(variance: Array) -> Array:
    return jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))


def _pooled(lines: list[Surplus]) -> Surplus:
    if not lines or not all(isinstance(line, Surplus) for line in lines):
        raise ValueError("Lines of business must be a list of ruin.Surplus.")
    others = [term for line in lines[1:] for term in line._terms()]
    message = "The lines share one reserve; give its {} on the first line only."
    require_terms(others, (Premium, Volatility, Claims), message)
    moments = [_claim_moments(line) for line in lines]

    def claims(t: Array, k: int) -> Any:
        pairs = zip(lines, moments, strict=True)
        return sum(x._claim_rate(t) * x._claim_scale(t) ** k * m[k - 1] for x, m in pairs)

    def premium(t: Array, r: Array) -> Array:
        return sum(evaluate(x.premium, t, r) for x in lines) - claims(t, 1)

    def volatility(t: Array, r: Array) -> Array:
        given = [evaluate(x.volatility, t, r) for x in lines if x.volatility is not None]
        return _root(sum(x**2 for x in given) + claims(t, 2))

    fields = {"premium": _field(premium, lines), "volatility": _field(volatility, lines)}
    return dataclasses.replace(lines[0], claim_rate=None, claims=None, claim_scale=None, **fields)


def _variance_check(variance: Array) -> Check:
    return Check(
        variance < jnp.inf, "The claims have no finite variance, so no diffusion is near them."
    )


@checked
def _claim_moments(line: Surplus) -> tuple[Array, Status]:
    moments = jnp.array([0.0 if line.claims is None else line.claims._moment(k) for k in (1, 2)])
    return moments, Status.of([*line._checks(), _variance_check(moments[1])])


@checked
def _long_run_diffusion(model: Renewal | Cox) -> tuple[tuple[Array, Array], Status]:
    rate, mean = model._claim_rate(), model.claims._mean()
    variance = rate * model.claims._variance() + mean**2 * model._count_variance()
    checks = [*model._checks(), _variance_check(variance)]
    return (model.premium - rate * mean, _root(variance)), Status.of(checks)


@checked
def _small_claims(surplus: Surplus, rate: Array) -> tuple[tuple[Array, ...], Status]:
    volatility = surplus.volatility
    assert not isinstance(volatility, Function | None)
    added, mean = jnp.where(volatility > 0, rate, 0.0), volatility / jnp.sqrt(2 * rate)
    numbers = added, jnp.where(volatility > 0, mean, 1.0), added + surplus._claim_rate(0.0)
    return numbers, Status.of([*surplus._checks(), positive("rate", rate)])


@checked
def _averages(model: Regimes) -> tuple[tuple[Array, ...], Status]:
    chain = Chain.of(model)
    drift, variance, rates, switching = chain.coefficients(0.0, jnp.zeros(1))
    (start, checks), limit = chain.start(None), limit_matrix(with_diagonal(switching))
    weights = jnp.where(is_unique(limit), stationary(switching, is_unique(limit)), start @ limit)
    numbers = weights @ drift[:, 0], _root(weights @ variance[:, 0]), weights * rates
    return numbers, Status.of([*chain.checks(jnp.zeros(1)), *checks])


@checked
def _mixing_atoms(mixing: Law) -> tuple[tuple[Array, Array], Status]:
    return mixing._atoms(), Status.of(mixing._checks("mixing"))
