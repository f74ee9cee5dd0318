"""Derivatives in named parameters, and what follows from them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._numerics.arrays import as_float, is_traced
from jaxrisk._numerics.checks import Check, Status, nan_unless, raise_failure
from jaxrisk._numerics.names import require_known
from jaxrisk._parameters import Choice, Model, Parameters, with_arrow
from jaxrisk.life import Basis, ForwardCurve, SpotCurve
from jaxrisk.sensitivity._listing import Listing


class Table(Listing):
    """What `table` gives. It prints as a table, and `table["claim_rate"]` is one derivative.

    Attributes:
        value: The result y, of any shape.
        names, parameter_values: Each parameter x.
        derivatives: ∂y/∂x, with the parameter on the last axis.
        hessian: With `second_order`, ∂²y/∂x∂x on the last two axes, and otherwise None.
    """

    parameter_values: Float[Array, " parameter"]
    derivatives: Float[Array, "*shape parameter"]
    hessian: Float[Array, "*shape parameter parameter"] | None

    @property
    def elasticities(self) -> Float[Array, "*shape parameter"]:
        """(x / y) ∂y/∂x: the change in the result, in percent, for one percent more of x."""
        return self.derivatives * self.parameter_values / self.value[..., None]

    def __getitem__(self, name: str) -> Float[Array, "*shape"]:
        require_known(name := with_arrow(name), self.names, "The parameter")
        return self.derivatives[..., self.names.index(name)]

    def _numbers(self) -> tuple[str, dict[str, Array]]:
        numbers = {
            "parameter_value": jnp.broadcast_to(self.parameter_values, self.derivatives.shape),
            "derivative": self.derivatives,
            "elasticity": self.elasticities,
        }
        if self.hessian is not None:
            numbers["second_derivative"] = jnp.diagonal(self.hessian, axis1=-2, axis2=-1)
        return "parameter", numbers


def table(
    f: Callable[[Model], Any],
    model: Model,
    *,
    parameters: Choice = None,
    second_order: bool = False,
) -> Table:
    """The derivatives of `f(model)`, a number or an array, in the model's numbers.

    `model` is any pytree, such as a basis, or a dict of a policy and a basis. `parameters` names
    the numbers, with `*` as a wildcard; by default all count but a table's axes and a sample.

    >>> from jaxrisk import distributions as dist, sensitivity
    >>> print(sensitivity.table(lambda law: law.mean(), dist.Pareto(shape=3.0, scale=4.0)))
    parameter  parameter_value  derivative  elasticity
    shape                    3          -1        -1.5
    scale                    4         0.5           1
    """
    chosen = Parameters(model, parameters)

    def result(x: Array) -> Array:
        return as_float(f(chosen.model(x)), "The result of f")

    def with_value(x: Array) -> tuple[Array, Array]:
        value = result(x)
        return value, value

    derivatives, value = jax.jacrev(with_value, has_aux=True)(chosen.values)
    if not is_traced(value) and jnp.isnan(value).any():
        f(model)  # Outside a transformation, a solver says why it fails.
    hessian = jax.hessian(result)(chosen.values) if second_order else None
    return Table(value, chosen.names, chosen.values, derivatives, hessian)


class KeyRates(eqx.Module):
    """What `key_rates` gives, for a result V and the curve's rates r, as they are quoted.

    Attributes:
        value: V.
        maturities: Those of the curve. Flat interest has the single maturity infinity.
        durations: -(∂V/∂r) / V for the rate at each maturity, on the last axis.
        convexity: (∂²V/∂s²) / V for a shift s of every rate.
    """

    value: Float[Array, "*shape"]
    maturities: Float[Array, " maturity"]
    durations: Float[Array, "*shape maturity"]
    convexity: Float[Array, "*shape"]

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
        return as_float(f(moved), "The result of f")

    found = table(f, basis, parameters=f"interest.{field}")
    return KeyRates(
        found.value,
        interest.maturities if is_curve else jnp.array([jnp.inf]),
        -found.derivatives / found.value[..., None],
        jax.jacfwd(jax.jacfwd(shifted))(jnp.zeros(())) / found.value,
    )


class Interval(eqx.Module):
    """What `interval` gives. Each array is shaped like the result."""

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
    covariance, probability = (
        as_float(covariance, "covariance"),
        as_float(probability, "probability"),
    )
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
            jnp.linalg.eigvalsh(correlation)[0] > -1e-6,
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
