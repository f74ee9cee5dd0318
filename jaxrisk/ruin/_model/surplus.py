"""One insurer's surplus process, and the economy around it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import as_float, optional_float, require_scalar
from jaxrisk._core.checks import Check, between, finite, non_negative
from jaxrisk._core.functions import Function, evaluate, number_or_function
from jaxrisk._printing import with_numbers
from jaxrisk.distributions import Discrete, Law
from jaxrisk.distributions.internal import require_law
from jaxrisk.ruin._equations.claims import Claims
from jaxrisk.ruin._equations.jumps import Jump
from jaxrisk.ruin._equations.premium import Premium
from jaxrisk.ruin._equations.returns import Returns
from jaxrisk.ruin._equations.term import Term
from jaxrisk.ruin._equations.volatility import Volatility


def _optional(convert: Callable[..., Any], value: Any, *args: Any) -> Any:
    return None if value is None else convert(value, *args)


def _factor(value: ArrayLike | Law, name: str) -> Array | Law:
    return value if isinstance(value, Law) else as_float(value, name)


def _factor_law(factor: Array | Law | None) -> Law | None:
    if factor is None or isinstance(factor, Law):
        return factor
    return Discrete(values=factor[None], probabilities=jnp.ones(1))


def _factor_checks(factor: Array | Law | None, name: str) -> Iterator[Check]:
    if isinstance(factor, Law):
        yield from factor._checks(name)
    elif factor is not None:
        yield finite(name, factor)
    if (law := _factor_law(factor)) is not None:
        mass = law._cdf(0.0)
        yield Check(
            mass <= 0,
            f"{name} is zero or less with probability {{0}}; give a positive factor, "
            "such as 0.7 for a fall of 30%.",
            (mass,),
        )


def _require(value: Any, kind: type, name: str) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be a ruin.{kind.__name__}, not {value!r}.")
    return value


class Growth(eqx.Module):
    """An index S of asset values or prices, with dS/S = drift dt + volatility dW between jumps.

    At the times of a Poisson process with rate `jump_rate`, S is multiplied by `jump_factor`,
    which is a positive number or a law.

    >>> from jaxrisk import ruin
    >>> shares = ruin.Growth(drift=0.07, volatility=0.2, jump_rate=0.1, jump_factor=0.7)
    >>> book = ruin.Surplus(premium=1.0, volatility=1.0, investment=shares)
    >>> print(book.investment.drift)
    0.07
    """

    drift: Array
    volatility: Array | None
    jump_rate: Array | None
    jump_factor: Array | Law | None

    __str__ = with_numbers

    def __init__(
        self,
        *,
        drift: ArrayLike = 0.0,
        volatility: ArrayLike | None = None,
        jump_rate: ArrayLike | None = None,
        jump_factor: ArrayLike | Law | None = None,
    ) -> None:
        if (jump_rate is None) != (jump_factor is None):
            raise ValueError("Give jump_rate and jump_factor together, or neither.")
        self.drift = as_float(drift, "drift")
        self.volatility = optional_float(volatility, "volatility")
        self.jump_rate = optional_float(jump_rate, "jump_rate")
        self.jump_factor = _optional(_factor, jump_factor, "jump_factor")

    def _checks(self, name: str) -> Iterator[Check]:
        yield finite(f"{name}.drift", self.drift)
        if self.volatility is not None:
            yield non_negative(f"{name}.volatility", self.volatility)
        if self.jump_rate is not None:
            yield non_negative(f"{name}.jump_rate", self.jump_rate)
        yield from _factor_checks(self.jump_factor, f"{name}.jump_factor")


class Shock(eqx.Module):
    """A common jump: at Poisson times, assets and prices are multiplied by these two factors.

    Each is a positive number or a law, and the two are independent. For dependent sizes, give
    several shocks, or give the law of their ratio as `investment`: only the ratio matters.

    >>> from jaxrisk import ruin
    >>> crisis = ruin.Shock(rate=0.05, investment=0.7, inflation=1.1)  # The reserve × 0.7 / 1.1.
    >>> print(ruin.Surplus(premium=1.0, volatility=1.0, shocks=[crisis]).shocks[0].rate)
    0.05
    """

    rate: Array
    investment: Array | Law | None
    inflation: Array | Law | None

    __str__ = with_numbers

    def __init__(
        self,
        *,
        rate: ArrayLike,
        investment: ArrayLike | Law | None = None,
        inflation: ArrayLike | Law | None = None,
    ) -> None:
        if investment is None and inflation is None:
            raise ValueError("A Shock needs a factor for investment, for inflation or for both.")
        self.rate = as_float(rate, "rate")
        self.investment = _optional(_factor, investment, "investment")
        self.inflation = _optional(_factor, inflation, "inflation")

    def _checks(self, name: str) -> Iterator[Check]:
        yield non_negative(f"{name}.rate", self.rate)
        yield from _factor_checks(self.investment, f"{name}.investment")
        yield from _factor_checks(self.inflation, f"{name}.inflation")


class Surplus(eqx.Module):
    """A reserve R, in real terms, that is ruined when it falls below zero:

        dR = premium dt + volatility dW - d(sum of claims) + R (real return on investment).

    Args:
        premium: Income a year, net of expenses and dividends, which may be negative. A number or
            a function of (t, reserve).
        claim_rate: Expected claims a year. A number or a function of t.
        claims: The law of a claim. Negative values are gains.
        claim_scale: A continuous, positive function of t that multiplies a claim made at t.
        volatility: Of a Brownian motion, in money per root year. A number or a function of
            (t, reserve).
        investment: The index in which the whole reserve is invested.
        inflation: The price index, which premiums and claims follow.
        correlation: Between the Brownian motions of `investment` and `inflation`.
        shocks: Jumps that `investment` and `inflation` make together.

    Write functions with `jax.numpy`. Their jumps, as from `jnp.where`, are found and treated
    exactly. Each parameter is one number; use `jax.vmap` for several.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.probability(book, 0.0):.4f}")  # The claims over the premium.
    0.8000
    """

    premium: Array | Function
    claim_rate: Array | Function | None
    claims: Law | None
    claim_scale: Function | None
    volatility: Array | Function | None
    investment: Growth | None
    inflation: Growth | None
    correlation: Array | None
    shocks: tuple[Shock, ...]

    __str__ = with_numbers

    def __init__(
        self,
        *,
        premium: ArrayLike | Callable[[Array, Array], ArrayLike],
        claim_rate: ArrayLike | Callable[[Array], ArrayLike] | None = None,
        claims: Law | None = None,
        claim_scale: Callable[[Array], ArrayLike] | None = None,
        volatility: ArrayLike | Callable[[Array, Array], ArrayLike] | None = None,
        investment: Growth | None = None,
        inflation: Growth | None = None,
        correlation: ArrayLike | None = None,
        shocks: Sequence[Shock] = (),
    ) -> None:
        if (claim_rate is None) != (claims is None):
            raise ValueError("Give claim_rate and claims together, or neither.")
        if claim_scale is not None and (claims is None or not callable(claim_scale)):
            raise ValueError(
                "claim_scale must be a function of t, given with claims. "
                "For a constant factor, use Scaled(claims, factor=...)."
            )
        if correlation is not None and (investment is None or inflation is None):
            raise ValueError("correlation is between investment and inflation; give both.")
        self.premium = number_or_function(premium, "premium", 2)
        self.claim_rate = _optional(number_or_function, claim_rate, "claim_rate", 1)
        self.claims = _optional(require_law, claims, "claims")
        self.claim_scale = _optional(Function.of, claim_scale, "claim_scale", 1)
        self.volatility = _optional(number_or_function, volatility, "volatility", 2)
        self.investment = _optional(_require, investment, Growth, "investment")
        self.inflation = _optional(_require, inflation, Growth, "inflation")
        self.correlation = optional_float(correlation, "correlation")
        self.shocks = tuple(_require(shock, Shock, "Each of shocks") for shock in shocks)

    def _checks(self) -> Iterator[Check]:
        """Of the numbers. Functions are checked where they are used."""
        for name, check in (
            ("premium", finite),
            ("claim_rate", non_negative),
            ("volatility", non_negative),
        ):
            if not isinstance(value := getattr(self, name), Function | None):
                yield check(name, value)
        for name in ("claims", "investment", "inflation"):
            if (part := getattr(self, name)) is not None:
                yield from part._checks(name)
        if self.correlation is not None:
            require_scalar(self.correlation, "correlation")
            yield between("correlation", self.correlation, -1, 1)
        for index, shock in enumerate(self.shocks):
            yield from shock._checks(f"shocks[{index}]")

    def _functions(self) -> list[Function]:
        fields = self.premium, self.volatility, self.claim_rate, self.claim_scale
        return [field for field in fields if isinstance(field, Function)]

    def _terms(self) -> list[Term]:
        """The terms of its generator."""
        assets, prices = self.investment, self.inflation
        terms: list[Term] = [Premium(self.premium)]
        if self.volatility is not None:
            terms.append(Volatility(self.volatility))
        if self.claim_rate is not None and self.claims is not None:
            terms.append(Claims(self.claim_rate, self.claims))
        if assets is not None or prices is not None:
            terms.append(self._returns())
        if assets is not None and assets.jump_rate is not None:
            terms.append(Jump(assets.jump_rate, assets.jump_factor, None))
        if prices is not None and prices.jump_rate is not None:
            terms.append(Jump(prices.jump_rate, None, prices.jump_factor))
        return terms + [Jump(x.rate, x.investment, x.inflation) for x in self.shocks]

    def _returns(self) -> Returns:
        assets, prices = self.investment, self.inflation
        drifts = assets and assets.drift, prices and prices.drift
        volatilities = assets and assets.volatility, prices and prices.volatility
        return Returns(drifts, volatilities, self.correlation)

    def _jumps(self) -> list[Term]:
        return [term for term in self._terms() if term.jumps]

    def _diffuses(self) -> bool:
        return any(term.diffuses for term in self._terms())

    def _invests(self) -> bool:
        return any(term.grows for term in self._terms())

    def _drift(self, t: ArrayLike, r: ArrayLike) -> Array:
        return _total([term.drift(t, r) for term in self._terms()], t, r)

    def _variance(self, t: ArrayLike, r: ArrayLike) -> Array:
        return _total([term.variance(t, r) for term in self._terms()], t, r)

    def _claim_rate(self, t: ArrayLike) -> Array:
        return evaluate(jnp.zeros(()) if self.claim_rate is None else self.claim_rate, t)

    def _claim_sizes(self) -> tuple[Array, Array]:
        """The mean claim, and a typical magnitude that is always finite."""
        law = self.claims
        return (jnp.zeros(()), jnp.zeros(())) if law is None else (law._mean(), law._size())

    def _claim_scale(self, t: ArrayLike) -> Array:
        return evaluate(jnp.ones(()) if self.claim_scale is None else self.claim_scale, t)


def _total(parts: list[Array], *args: ArrayLike) -> Array:
    return evaluate(sum(parts[1:], parts[0]), *args)
