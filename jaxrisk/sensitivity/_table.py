"""Derivatives in named parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._core.names import require_known
from jaxrisk._jax.tracers import is_traced
from jaxrisk._parameters import Choice, Model, Parameters, with_arrow
from jaxrisk.sensitivity._listing import Listing, result_of


class Table(Listing):
    """What `table` gives. It prints as a table, and `table["claim_rate"]` is one derivative.

    Attributes:
        value: The result y, of any shape.
        names, parameter_values: Each parameter x.
        derivatives: ∂y/∂x, with the parameter on the last axis.
        hessian: With `second_order`, ∂²y/∂x∂x on the last two axes, and otherwise None.

    >>> from jaxrisk import distributions as dist, sensitivity
    >>> found = sensitivity.table(lambda law: law.mean(), dist.Pareto(shape=3.0, scale=4.0))
    >>> print(found.names, found.elasticities)  # The mean is scale / (shape - 1).
    ('shape', 'scale') [-1.5  1. ]
    >>> print(f"{found['scale']:.2f}")
    0.50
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
        return result_of(f, chosen.model(x))

    def with_value(x: Array) -> tuple[Array, Array]:
        value = result(x)
        return value, value

    derivatives, value = jax.jacrev(with_value, has_aux=True)(chosen.values)
    if not is_traced(value) and jnp.isnan(value).any():
        f(model)  # Outside a transformation, a solver says why it fails.
    hessian = jax.hessian(result)(chosen.values) if second_order else None
    return Table(value, chosen.names, chosen.values, derivatives, hessian)
