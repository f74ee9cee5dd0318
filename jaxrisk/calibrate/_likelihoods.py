"""Losses for `fit` that are negative log-likelihoods, so that it gives standard errors."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxrisk._core.arrays import as_float, finite_part
from jaxrisk._core.checks import Check, Status, checked
from jaxrisk._core.functions import Function, evaluate
from jaxrisk._core.undefined import undefined_derivative
from jaxrisk._jax.tracers import is_traced
from jaxrisk.distributions import Law
from jaxrisk.distributions.internal import require_law
from jaxrisk.life.internal import ByDuration, as_intensity


class Likelihood(eqx.Module):
    __hash__ = object.__hash__  # pyright: ignore


def _columns(**given: Any) -> list[Array]:
    arrays = {name: as_float(value, name) for name, value in given.items()}
    xp = jnp if is_traced(arrays) else np  # JAX would compile each step for each new length.
    try:
        columns = [jax.device_put(x.ravel()) for x in xp.broadcast_arrays(*arrays.values())]
    except (TypeError, ValueError):
        shapes = ", ".join(f"{name} has shape {x.shape}" for name, x in arrays.items())
        raise ValueError(f"{shapes}; give one number for all rows, or one for each.") from None
    if not columns[0].size:
        raise ValueError(f"{next(iter(given))} is empty; there is nothing to fit.")
    return columns


def _each(holds: Array, message: str, *values: Array) -> Check:
    return Check(holds, f"At position {{0}}, {message}", (jnp.arange(holds.size), *values))


class EventLikelihood(Likelihood):
    """Minus the log-likelihood of an intensity μ, with events ~ Poisson(exposure × μ(age)).

    `exposures` are central: the years lived in the state. The intensity is read at `ages`, so give
    x + 0.5 for age x last birthday. A `ByDuration` intensity is read at `durations` too.
    Each argument is one number, or one for each row.

    >>> from jaxrisk import calibrate
    >>> deaths = calibrate.EventLikelihood(ages=[60.5, 61.5], events=[9, 16], exposures=[500, 500])
    >>> found = calibrate.fit(deaths, 0.01)
    >>> print(f"{found.value:.4f} ± {found.standard_errors[0]:.4f}")
    0.0250 ± 0.0050
    """

    ages: Float[Array, " row"]
    events: Float[Array, " row"]
    exposures: Float[Array, " row"]
    durations: Float[Array, " row"] | None

    def __init__(self, *, ages: Any, events: Any, exposures: Any, durations: Any = None) -> None:
        stays = {} if durations is None else {"durations": durations}
        self.ages, self.events, self.exposures, *rest = _columns(
            ages=ages, events=events, exposures=exposures, **stays
        )
        self.durations = rest[0] if rest else None

    def __call__(self, intensity: Any) -> Float[Array, ""]:
        intensity = as_intensity(intensity, "the intensity")
        if isinstance(intensity, ByDuration) != (self.durations is not None):
            raise ValueError("Give durations= with a ByDuration intensity, and only with one.")
        return _of_events(self, intensity)


@checked
def _of_events(data: EventLikelihood, intensity: Any) -> tuple[Array, Status]:
    if data.durations is not None:
        force = intensity.function(data.ages, data.durations)
    elif isinstance(intensity, Array | Function):
        force = evaluate(intensity, data.ages)
    elif callable(intensity):
        force = jnp.asarray(intensity(data.ages))
    else:
        raise ValueError(f"A {type(intensity).__name__} cannot be read at an age alone.")
    events, exposures = data.events, data.exposures
    # Where nobody is exposed, the intensity need not exist.
    is_unread = (exposures == 0) & ~((force >= 0) & (force < jnp.inf))
    rates = jnp.where(is_unread, 0.0, force)
    expected = exposures * rates
    amount = "{} is {{1}}; give a finite number, zero or more."
    checks = [
        _each((events >= 0) & (events < jnp.inf), amount.format("events"), events),
        _each((exposures >= 0) & (exposures < jnp.inf), amount.format("exposures"), exposures),
        _each((exposures > 0) | (events == 0), "there are {1} events but no exposure.", events),
        _each(
            jnp.where(events > 0, expected > 0, expected >= 0) & (expected < jnp.inf),
            "the intensity is {1} at age {2}; it must be finite and above zero.",
            force,
            data.ages,
        ),
    ]
    logs = jnp.log(jnp.where(expected > 0, expected, 1.0))
    terms = expected - events * logs + gammaln(events + 1)
    # A zero that cannot be raised has no slope. Through the rates, that reaches a fit too.
    by_row = jax.vmap(undefined_derivative)
    zeros = by_row(expected == 0, events) + by_row(is_unread, exposures)
    return terms.sum() + zeros.sum() * (1 + rates.sum()), Status.of(checks)


class LossLikelihood(Likelihood):
    """Minus the log-likelihood of a claim law, from `losses` counted from the ground up.

    Only losses that reach `threshold` were reported, and a loss at its `cap` is known only to be
    at least that. Either is one number, or one for each loss. So a loss x adds
    -log(f(x) / S(threshold)), with S(cap) in place of f(x) if it was capped.

    The fit's `value` is then the ground-up law, of all losses whether reported or not. The law that
    goes with the rate of reported claims is the fit's `reported`.

    >>> from jaxrisk import calibrate, distributions as dist
    >>> losses = calibrate.LossLikelihood([12.0, 17.0, 30.0], threshold=10.0, cap=30.0)
    >>> print(f"{calibrate.fit(losses, dist.Exponential(mean=5.0)).value.mean():.4f}")
    14.5000
    """

    losses: Float[Array, " loss"]
    threshold: Float[Array, " loss"]
    cap: Float[Array, " loss"]

    def __init__(self, losses: Any, *, threshold: Any = None, cap: Any = None) -> None:
        self.losses, self.threshold, self.cap = _columns(
            losses=losses,
            threshold=-jnp.inf if threshold is None else threshold,
            cap=jnp.inf if cap is None else cap,
        )

    def __call__(self, law: Law) -> Float[Array, ""]:
        require_law(law, "The model of a LossLikelihood")._require_density()
        return _of_losses(self, law)


@checked
def _of_losses(data: LossLikelihood, law: Law) -> tuple[Array, Status]:
    losses, threshold, cap = data.losses, data.threshold, data.cap

    def log_survival(x: Array, applies: Array) -> Array:
        return jnp.log(jnp.where(applies, law._survival(finite_part(x)), 1.0))

    capped = losses >= cap
    seen = jnp.where(capped, log_survival(cap, capped), law._log_density(losses))
    terms = log_survival(threshold, threshold > -jnp.inf) - seen
    checks = [
        *law._checks(type(law).__name__),
        _each(jnp.isfinite(losses), "losses is {1}; give finite numbers.", losses),
        _each(cap > threshold, "the cap, {1}, is not above the threshold.", cap),
        _each(losses >= threshold, "the loss {1} is below the threshold, {2}.", losses, threshold),
        _each(
            jnp.isfinite(terms),
            "the law gives the loss {1} no likelihood that is finite and above zero. "
            "Start from parameters nearer to the data.",
            losses,
        ),
    ]
    return terms.sum(), Status.of(checks)
