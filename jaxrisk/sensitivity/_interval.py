"""The uncertainty of a result, from that of its parameters."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrisk._core.arrays import as_float, require_count
from jaxrisk._core.checks import Check, Status, nan_unless, raise_failure
from jaxrisk._core.undefined import with_infinities
from jaxrisk._jax.tracers import is_traced
from jaxrisk._numerics.dense import eigh
from jaxrisk._parameters import Choice, Model, Parameters
from jaxrisk._printing import with_numbers
from jaxrisk.sensitivity._draws import draw, ends
from jaxrisk.sensitivity._listing import result_of
from jaxrisk.sensitivity._table import table

_FAR = 0.25  # Two ends of an interval disagree if they differ by this share of z s.
_NOISE = 1e-6  # Or by this share of the result, if that is more.
_MOST_PROBED = 3  # So many entries of a result are revalued at their ends, to test the line.


class Interval(eqx.Module):
    """What `interval` gives. Each array is shaped like the result.

    Attributes:
        value: The result y.
        standard_error: s, by the delta method.
        lower, upper: y ∓ z s, where z is the normal quantile at (1 + probability) / 2. With
            `draws`, the quantiles of the revalued results at (1 ∓ probability) / 2.

    >>> from jaxrisk import sensitivity
    >>> found = sensitivity.interval(lambda x: x**2, 3.0, covariance=[[0.01]], probability=0.9)
    >>> print(f"{(found.upper - found.value) / found.standard_error:.3f}")
    1.645
    """

    value: Array
    standard_error: Array
    lower: Array
    upper: Array

    __str__ = with_numbers


def interval(
    f: Callable[[Model], Any],
    model: Model,
    *,
    parameters: Choice = None,
    covariance: Any,
    probability: ArrayLike = 0.95,
    draws: int | None = None,
    key: PRNGKeyArray | None = None,
) -> Interval:
    """An interval for `f(model)`. After a fit, give its `value`, `names` and `covariance`.

    By default it is normal, by the delta method: its variance is g' `covariance` g, where g is the
    gradient in `parameters`, in their order. That takes `f` to be a straight line. A plain call
    revalues at both ends, and warns if it is not.

    With `draws`, so many models are revalued as one batch, and the ends are quantiles of the
    results. The draws are normal in the logarithm of a positive parameter and in the logit of a
    probability. A draw at which `f` fails counts as beyond the end to which the straight line
    points, with a warning; under a JAX transformation it makes the ends NaN. Without a `key`, every
    call makes the same draws.

    >>> from jaxrisk import sensitivity
    >>> found = sensitivity.interval(lambda x: x**2, 3.0, covariance=[[0.01]])
    >>> print(f"{found.standard_error:.2f} {found.lower:.2f} {found.upper:.2f}")
    0.60 7.82 10.18
    >>> found = sensitivity.interval(lambda x: x**2, 3.0, covariance=[[0.01]], draws=1000)
    >>> print(f"{found.lower:.2f} {found.upper:.2f}")  # (3 ∓ 0.196)²
    7.86 10.21
    """
    if draws is None and key is not None:
        raise ValueError("key is used only for draws. Give their number too, as draws=1000.")
    draws = None if draws is None else require_count(draws, "draws", 2)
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
    if draws is not None:
        message = f"draws is {draws}, too few to place the ends; give at least {{0}}."
        least = jnp.ceil(2 / (1 - probability) - 1e-6)
        checks.append(Check(draws >= least, message, (least,)))
    raise_failure(status := Status.of(checks))
    slopes = found.derivatives
    error = jnp.sqrt(jnp.abs(jnp.einsum("...i,ij,...j->...", slopes, covariance, slopes)))
    margin = ndtri((1 + probability) / 2) * error
    result = Interval(found.value, error, found.value - margin, found.value + margin)
    chosen = Parameters(model, parameters)

    def revalue(x: Array) -> Array:
        return result_of(f, chosen.model(x))

    if draws is not None:
        if probability.ndim:
            raise ValueError(f"probability has shape {probability.shape}; with draws, give one.")
        points = draw(chosen, covariance, draws, jax.random.key(0) if key is None else key)
        results = jax.vmap(revalue)(points)
        changes = jnp.einsum("di,...i->d...", points - chosen.values, slopes)
        lower, upper = (with_infinities(x, points) for x in ends(results, changes, probability))
        if is_traced(results):  # No warning can tell of a failed draw.
            lower, upper = nan_unless(~jnp.isnan(results).any(), (lower, upper), points)
        result, line = Interval(found.value, error, lower, upper), result
        if not is_traced(result):
            _warn_of_failures(revalue, points, np.asarray(results))
            remedy = "The ends given are those of the draws; do not rely on standard_error."
            _warn_if_far(_rows(line), _rows(result)[:, 1:], remedy)
    elif not is_traced(result) and not probability.ndim:
        rows, revalued = _probe(revalue, chosen.values, slopes @ covariance, result)
        _warn_if_far(rows, revalued, "Give draws=1000 for an interval by revaluing.")
    return nan_unless(status.ok, result, (model, covariance, probability))


def _rows(found: Interval) -> np.ndarray:
    """The value and the two ends, for each entry of the result."""
    return np.column_stack([np.ravel(x) for x in (found.value, found.lower, found.upper)])


def _probe(
    revalue: Callable[[Array], Array], centre: Array, directions: Array, line: Interval
) -> tuple[np.ndarray, np.ndarray]:
    """The least certain entries, revalued at the likeliest parameters that give the line's ends."""
    rows, errors = _rows(line), np.ravel(line.standard_error)
    uncertain = np.flatnonzero((errors > 0) & np.isfinite(rows).all(axis=1))
    entries = uncertain[np.argsort(np.abs(rows[uncertain, 0]) / errors[uncertain])[:_MOST_PROBED]]
    revalued = np.full((len(entries), 2), np.nan)
    for row, entry in enumerate(entries):
        per_unit = np.reshape(np.asarray(directions), (len(rows), -1))[entry] / errors[entry] ** 2
        for side, change in enumerate(rows[entry, 1:] - rows[entry, 0]):
            with contextlib.suppress(ValueError):  # The end lies outside the model's range.
                revalued[row, side] = np.ravel(revalue(centre + change * per_unit))[entry]
    return rows[entries], revalued


def _warn_if_far(rows: np.ndarray, revalued: np.ndarray, remedy: str) -> None:
    value, line = rows[:, :1], rows[:, 1:]
    allowed = np.maximum(_FAR * np.abs(line - value), _NOISE * np.abs(value))
    is_far = np.isfinite(line) & ~(np.abs(revalued - line) <= allowed)
    if is_far.any():
        entry = is_far.any(axis=1).argmax()
        straight, bent = (
            " to ".join("no value" if np.isnan(end) else f"{end:.6g}" for end in x[entry])
            for x in (line, revalued)
        )
        warnings.warn(
            f"The result is far from a straight line in the parameters: the delta method gives "
            f"{straight}, but revaluing gives {bent}. {remedy}",
            stacklevel=3,
        )


def _warn_of_failures(
    revalue: Callable[[Array], Array], points: Array, results: np.ndarray
) -> None:
    if not (failed := np.isnan(results).reshape(len(results), -1).any(axis=1)).any():
        return
    reason = "f gives NaN."
    try:
        revalue(points[failed.argmax()])  # Outside a transformation, a solver says why it fails.
    except ValueError as error:
        reason = str(error)
    warnings.warn(
        f"{failed.sum():,} of {len(results):,} draws have no value. Each counts as beyond the end "
        f"to which the straight line points. The first: {reason}",
        stacklevel=3,
    )
