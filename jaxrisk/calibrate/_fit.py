"""Parameters that minimise a loss."""

import warnings
from collections.abc import Callable
from typing import Any, Generic

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from jaxrisk._core.arrays import require_count, require_tolerance
from jaxrisk._core.checks import Check, Status, nan_unless, raise_failure
from jaxrisk._core.undefined import undefined_derivative, without_derivative
from jaxrisk._display import text_table
from jaxrisk._jax.tracers import is_traced
from jaxrisk._numerics.implicit import as_root, explicit
from jaxrisk._parameters import Choice, Model, Parameters
from jaxrisk.calibrate._descent import descend, judge, probes
from jaxrisk.calibrate._likelihoods import Likelihood, LossLikelihood
from jaxrisk.calibrate._ranges import Bounds, Ranges
from jaxrisk.distributions import Law, Truncated


class Fit(eqx.Module, Generic[Model]):
    """What `fit` found. Printing it gives a table.

    Attributes:
        value: The fitted model, in the form of the initial one. From a `LossLikelihood` with a
            threshold it is the ground-up law, of all losses, reported or not; see `reported`.
        loss: The loss there.
        names, estimates: The fitted parameters, as a vector.
        covariance: For a likelihood, the inverse of the Hessian, with a row and a column for each
            parameter, and otherwise None. It is NaN for a parameter on its bound, and for all if
            the data do not determine them.
        steps, history: The steps taken, and the loss at the start and after each. Under a JAX
            transformation the history is filled up with NaN.
        status: `status.ok` if `value` is a minimum, to the tolerance; else `message()` says why.

    >>> from jaxrisk import calibrate
    >>> deaths = calibrate.EventLikelihood(ages=[60.5, 61.5], events=[9, 16], exposures=[500, 500])
    >>> print(calibrate.fit(deaths, 0.01))  # 25 / 1000, give or take √25 / 1000.
    parameter  estimate  standard error
    value         0.025           0.005
    Converged in ... steps. The loss is ...
    """

    value: Model
    loss: Float[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    estimates: Float[Array, " parameter"]
    covariance: Float[Array, "parameter parameter"] | None
    steps: Int[Array, ""]
    history: Float[Array, " step"]
    status: Status
    _thresholds: Float[Array, " 2"] | None = None  # The least and the greatest, in a fit to losses.

    @property
    def reported(self) -> Law:
        """From a `LossLikelihood`, the law of the losses that reach its threshold.

        Use this with the rate of reported claims, and `value` only with the rate of all losses.

        >>> from jaxrisk import calibrate, distributions as dist
        >>> losses = calibrate.LossLikelihood([11.0, 12.0, 16.0], threshold=10.0)
        >>> found = calibrate.fit(losses, dist.Exponential(mean=5.0))
        >>> print(f"{found.value.mean():.4f} {found.reported.mean():.4f}")
        3.0000 13.0000
        """
        if self._thresholds is None or not isinstance(self.value, Law):
            raise ValueError("Only the fit of a LossLikelihood has a law of reported claims.")
        least, most = self._thresholds[..., 0], self._thresholds[..., 1]
        if not is_traced(least):
            if np.all(np.isneginf(most)):
                return self.value
            if np.any(np.asarray(least) < np.asarray(most)):
                raise ValueError(
                    "The losses have different thresholds, so the reported claims have no one "
                    "law. For the threshold in force, use Truncated(fit.value, lower=threshold)."
                )
        return Truncated(self.value, lower=jnp.where(least == most, least, jnp.nan))

    @property
    def standard_errors(self) -> Float[Array, " parameter"]:
        """The roots of the diagonal of `covariance`."""
        if self.covariance is None:
            raise ValueError(
                "Standard errors need a negative log-likelihood. If the loss is one, "
                "give fit likelihood=True."
            )
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    def __str__(self) -> str:
        if is_traced(self) or self.loss.ndim:
            return repr(self)
        columns = {"parameter": self.names, "estimate": self.estimates}
        if self.covariance is not None:
            columns["standard error"] = self.standard_errors
        verdict = self.status.message() or f"Converged in {self.steps} steps."
        return f"{text_table(columns)}\n{verdict} The loss is {self.loss:.8g}.{self._footing()}"

    def _footing(self) -> str:
        """Which losses the fitted law describes, if some were not reported."""
        if self._thresholds is None or not isinstance(self.value, Law):
            return ""
        least, most = self._thresholds.tolist()
        if most == -np.inf:
            return ""
        subject = "\nThis is the ground-up law (.value), of all losses whether reported or not."
        if least < most:
            return f"{subject}\nWith the rate of reported claims, use Truncated(.value, lower=...)."
        return (
            f"{subject}\nWith the rate of claims reported from {least:g} up, use their law, "
            ".reported."
        )


def fit(
    loss: Callable[[Model], Any],
    initial: Model,
    *,
    parameters: Choice = None,
    bounds: Bounds | None = None,
    optimiser: optax.GradientTransformation | None = None,
    likelihood: bool = False,
    tolerance: float = 1e-6,
    max_steps: int = 500,
) -> Fit[Model]:
    """The model near `initial` with the least `loss`.

    `initial` is a number, an array, a dict of them or a model. `parameters` names the numbers in
    it to fit: by default all, except that a `LossLikelihood` holds still a shift, a splice point
    and the bounds of a `Truncated` law. A scale stays positive, a probability within 0 and 1, and
    so on. In place of that, `bounds` maps names to (low, high), with None for no bound, or is one
    such pair for every parameter.

    `optimiser` is any of optax's, and by default L-BFGS. `likelihood` says that a loss of your own
    is a negative log-likelihood, which gives standard errors.

    The fit has converged if a Newton step would change no parameter by more than `tolerance` of
    itself. If not, it warns and gives the last point, or NaN under a JAX transformation. The
    minimum is differentiable in all that `loss` closes over.

    >>> from jaxrisk import calibrate
    >>> start, bounds = {"share": 0.5}, {"share": (0, 1)}
    >>> found = calibrate.fit(lambda x: (x["share"] - 2) ** 2, start, bounds=bounds)
    >>> print(f"{found.value['share']:.6f} {found.status.ok}")
    1.000000 True
    """
    tolerance, max_steps = require_tolerance(tolerance), require_count(max_steps, "max_steps")
    if not (optimiser is None or isinstance(optimiser, optax.GradientTransformation)):
        raise ValueError(f"optimiser is {optimiser!r}; give one such as optax.adam(0.05).")
    chosen, thresholds = Parameters(initial, parameters), _thresholds_of(loss)
    if thresholds is not None and parameters is None and (free := chosen.without_held()):
        chosen = Parameters(initial, free)
    ranges, origin = Ranges.of(chosen, bounds), jnp.zeros_like(chosen.values)

    def objective(z: Array) -> Array:
        value = jnp.asarray(loss(chosen.model(ranges.point(z))), float)
        if value.ndim:
            raise ValueError(f"loss must give one number, not shape {value.shape}. Sum its terms.")
        return value

    checks = ranges.checks(chosen.names)
    _require(checks)
    first = objective(origin)  # With concrete numbers, a solver that fails here says why.
    traced = is_traced(first)
    moving, fixed = explicit(objective, origin) if traced else (objective, objective)
    frozen = jax.lax.stop_gradient(ranges)

    evaluate = jax.jit(jax.value_and_grad(lambda z: fixed(z)))
    value, gradient = evaluate(origin)
    message = "At the start the loss is {0}, with slope {1}; both must be finite."
    checks.append(Check(_both_finite(value, gradient), message, (value, gradient)))
    _require(checks)
    search = jax.jit(lambda first: descend(fixed, frozen, first, optimiser, tolerance, max_steps))
    z, steps, history = search((value, gradient))
    if traced:
        gradients = jax.lax.map(evaluate, probes(frozen, z))[1]
    else:
        gradients = np.stack([evaluate(point)[1] for point in np.asarray(probes(frozen, z))])
    verdict = judge(frozen, z, gradients, tolerance)

    distances = verdict.distances if traced else np.asarray(verdict.distances)
    name = "a parameter" if traced else chosen.names[distances.argmax()]
    distance = distances.max()
    message = (
        f"The fit has not converged in {{0}} steps: {name} is still about {{1}} of itself from the "
        "minimum. Start nearer or give bounds, or raise max_steps or tolerance."
    )
    checks.append(Check(distance <= tolerance, message, (steps, distance)))
    message = "The fit has not converged: the loss still falls to one side. Start elsewhere."
    status = _status([*checks, Check(verdict.is_minimum, message)])
    covariance = verdict.covariance if likelihood or isinstance(loss, Likelihood) else None
    if traced:
        z = as_root(lambda f, z: jax.grad(lambda z: f(z))(z), moving, z)
        z += undefined_derivative(verdict.is_flat, moving)
        found = ranges.point(z), moving(z), without_derivative(covariance, moving)
        estimates, value, covariance = nan_unless(status.ok, found, moving)
        history = without_derivative(history, moving)
    else:
        history = np.asarray(history)[: int(steps) + 1]
        estimates, (value, history) = ranges.point(z), jax.device_put((history[-1], history))
        if message := status.message():
            warnings.warn(message, stacklevel=2)
    model = chosen.model(estimates)
    return Fit(
        model, value, chosen.names, estimates, covariance, steps, history, status, thresholds
    )


# Outside `jit` JAX compiles each small step by itself, which can take longer than the search.
_status = eqx.filter_jit(Status.of)
# A threshold that all losses share keeps its derivative, whichever way ties are broken.
_extremes = jax.jit(lambda x: jnp.where(x.min() == x.max(), x[0], jnp.stack([x.min(), x.max()])))
_both_finite = jax.jit(lambda value, gradient: jnp.isfinite(value + gradient))


def _thresholds_of(loss: Any) -> Array | None:
    return _extremes(loss.threshold) if isinstance(loss, LossLikelihood) else None


def _require(checks: list[Check]) -> None:
    if not is_traced(checks) and not all(np.asarray(check.holds).all() for check in checks):
        raise_failure(Status.of(checks))
