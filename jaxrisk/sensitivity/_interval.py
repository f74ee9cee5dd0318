"""The uncertainty of a result, from that of its parameters."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import as_float
from jaxrisk._core.checks import Check, Status, nan_unless, raise_failure
from jaxrisk._numerics.dense import eigh
from jaxrisk._parameters import Choice, Model
from jaxrisk.sensitivity._table import table


class Interval(eqx.Module):
    """What `interval` gives. Each array is shaped like the result.

    Attributes:
        value: The result y.
        standard_error: s, by the delta method.
        lower, upper: y ∓ z s, where z is the normal quantile at (1 + probability) / 2.

    >>> from jaxrisk import sensitivity
    >>> found = sensitivity.interval(lambda x: x**2, 3.0, covariance=[[0.01]], probability=0.9)
    >>> print(f"{(found.upper - found.value) / found.standard_error:.3f}")
    1.645
    """

    value: Array
    standard_error: Array
    lower: Array
    upper: Array


def interval(
    f: Callable[[Model], Any],
    model: Model,
    *,
    parameters: Choice = None,
    covariance: Any,
    probability: ArrayLike = 0.95,
) -> Interval:
    """A normal interval for `f(model)` by the delta method: its variance is g' `covariance` g.

    g is the gradient in `parameters`, in their order. After a fit, give its `value`, `names` and
    `covariance`.

    >>> from jaxrisk import sensitivity
    >>> found = sensitivity.interval(lambda x: x**2, 3.0, covariance=[[0.01]])
    >>> print(f"{found.standard_error:.2f} {found.lower:.2f} {found.upper:.2f}")
    0.60 7.82 10.18
    """
    covariance = as_float(covariance, "covariance")
    probability = as_float(probability, "probability")
    found = table(f, model, parameters=parameters)
    if covariance.shape != (len(found.names),) * 2:
        raise ValueError(
            f"covariance has shape {covariance.shape}; give a row and a column for each of "
            f"{', '.join(found.names[:10])}, or name others with parameters=."
        )
    sizes = jnp.sqrt(jnp.abs(jnp.diag(fixed := jax.lax.stop_gradient(covariance))))
    sizes = jnp.where(sizes == 0, 1.0, sizes)
    correlation = fixed / sizes / sizes[:, None]
    checks = [
        Check(jnp.isfinite(covariance), "covariance holds {0}; give finite numbers.", (fixed,)),
        Check(jnp.abs(correlation - correlation.T) < 1e-6, "covariance must be symmetric."),
        Check(
            eigh(correlation)[0][0] > -1e-6,
            "covariance gives some combination of the parameters a negative variance.",
        ),
        Check(
            (probability > 0) & (probability < 1),
            "probability is {0}; give a number between 0 and 1, such as 0.95.",
            (probability,),
        ),
    ]
    raise_failure(status := Status.of(checks))
    slopes = found.derivatives
    error = jnp.sqrt(jnp.abs(jnp.einsum("...i,ij,...j->...", slopes, covariance, slopes)))
    margin = ndtri((1 + probability) / 2) * error
    result = Interval(found.value, error, found.value - margin, found.value + margin)
    return nan_unless(status.ok, result, (model, covariance, probability))
