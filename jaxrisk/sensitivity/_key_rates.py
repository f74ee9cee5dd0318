"""Durations and convexity in the rates of interest."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._printing import with_numbers
from jaxrisk.life import Basis, ForwardCurve, SpotCurve
from jaxrisk.sensitivity._listing import result_of
from jaxrisk.sensitivity._table import table


class KeyRates(eqx.Module):
    """What `key_rates` gives, for a result V and the curve's rates r, as they are quoted.

    Attributes:
        value: V.
        maturities: Those of the curve. Flat interest has the single maturity infinity.
        durations: -(∂V/∂r) / V for the rate at each maturity, on the last axis.
        convexity: (∂²V/∂s²) / V for a shift s of every rate.

    >>> from jaxrisk import life, sensitivity
    >>> basis = life.Basis({("alive", "dead"): 0.0}, interest=life.Interest(annual=0.04))
    >>> found = sensitivity.key_rates(lambda basis: 1 / basis.interest.annual, basis)
    >>> print(f"{found.duration:.0f} {found.convexity:.0f}")  # A perpetuity: 1/i and 2/i².
    25 1250
    """

    value: Float[Array, "*shape"]
    maturities: Float[Array, " maturity"]
    durations: Float[Array, "*shape maturity"]
    convexity: Float[Array, "*shape"]

    __str__ = with_numbers

    @property
    def duration(self) -> Float[Array, "*shape"]:
        """The modified duration, which is the sum of `durations`."""
        return self.durations.sum(axis=-1)


def key_rates(f: Callable[[Basis], Any], basis: Basis) -> KeyRates:
    """The key-rate durations and the convexity of `f(basis)`.

    >>> from jaxrisk import life, sensitivity
    >>> curve = life.SpotCurve(maturities=[5, 10], force=[0.02, 0.03])
    >>> basis = life.Basis({("alive", "dead"): 0.01}, interest=curve)
    >>> policy = life.Policy(age=40, term=7.5, state="alive", benefits=[life.Endowment("alive", 1)])
    >>> found = sensitivity.key_rates(lambda basis: life.reserve(policy, basis), basis)
    >>> print(found.durations.round(6), f"{found.convexity:.2f}")
    [2.5 5. ] 56.25
    """
    interest: Any = getattr(basis, "interest", None)
    field = "force" if getattr(interest, "annual", None) is None else "annual"
    is_curve = isinstance(interest, SpotCurve | ForwardCurve)
    rates = getattr(interest, field, None)
    if not (isinstance(rates, Array) and (is_curve or rates.ndim == 0)):
        raise ValueError("Key rates need a Basis whose interest is a curve or one number.")

    def shifted(shift: Array) -> Array:
        moved = eqx.tree_at(lambda x: getattr(x.interest, field), basis, rates + shift)
        return result_of(f, moved)

    found = table(f, basis, parameters=f"interest.{field}")
    return KeyRates(
        found.value,
        interest.maturities if is_curve else jnp.array([jnp.inf]),
        -found.derivatives / found.value[..., None],
        jax.jacfwd(jax.jacfwd(shifted))(jnp.zeros(())) / found.value,
    )
