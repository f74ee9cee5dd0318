"""Reserves and cash flows of one policy."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from jaxrisk import life
from jaxrisk._core.checks import Status
from jaxrisk.life.internal import model_checks, window
from jaxrisk.plot import _draw

_TIME = "Years since issue"


def _finite(policy: life.Policy, basis: life.Basis) -> life.Policy:
    """A whole life is drawn for as long as its payments have a value."""
    return window(policy, basis, jnp.zeros(())).policy if policy.term == np.inf else policy


def _times(policy: life.Policy, basis: life.Basis, count: int) -> np.ndarray:
    """Over the term, but not past the close of a table, where nobody is left to hold a reserve."""
    times = np.linspace(0.0, float(policy.term), count)
    check = jax.vmap(lambda t: Status.of(model_checks(policy, basis, t, jnp.ones(()))).ok)
    is_valid = np.asarray(jax.jit(check)(times))
    return times[is_valid] if is_valid[0] else times


def reserves(
    policy: life.Policy,
    basis: life.Basis,
    *,
    premium: ArrayLike = 1.0,
    states: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The reserve over the term, at duration zero, in `states`: by default all that have one.

    >>> from jaxrisk import life, plot
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(age=40, term=10, state="alive", benefits=[life.Annuity("alive", 1)])
    >>> ax = plot.reserves(policy, basis)
    >>> print(f"{ax.lines[-1].get_ydata()[0]:.4f}")  # At issue, (1 - exp(-0.5)) / 0.05.
    7.8694
    """
    policy = _finite(policy, basis)
    times = _times(policy, basis, 121)
    names = list(
        basis.states if states is None else [states] if isinstance(states, str) else states
    )
    values = np.asarray(life.reserve(policy, basis, times, names, premium=premium)).T
    curves = {name: x for name, x in zip(names, values, strict=True) if states or x.any()}
    ax = _draw.canvas(ax, _TIME, "Reserve")
    ax.axhline(0, color="black", linewidth=0.8)
    _draw.legend(ax, [ax.plot(times, curve)[0] for curve in curves.values()], curves)
    return ax


def duration_surface(
    policy: life.Policy,
    basis: life.Basis,
    state: str,
    *,
    premium: ArrayLike = 1.0,
    max_duration: float = 5.0,
    ax: Axes | None = None,
) -> Axes:
    """The reserve of `state`, by the time since issue and the time spent in the state.

    The map has up to 61 times across, and 41 durations from zero up to `max_duration`.

    >>> from jaxrisk import life, plot
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(age=40, term=10, state="alive", benefits=[life.Annuity("alive", 1)])
    >>> ax = plot.duration_surface(policy, basis, "alive")
    >>> cells = ax.collections[0].get_array()
    >>> print(cells.shape, f"{cells[0, 0]:.4f}")  # At issue, (1 - exp(-0.5)) / 0.05.
    (41, 61) 7.8694
    """
    times = _times(policy, basis, 61)[:, None]
    durations = np.linspace(0.0, max_duration, 41)
    values = life.reserve(policy, basis, times, state, durations, premium)
    labels = _TIME, f"Years {state}", "Reserve"
    times, durations = np.broadcast_arrays(times, durations)
    return _draw.heat_map(times, durations, values, labels=labels, ax=ax)


def cash_flows(
    policy: life.Policy, basis: life.Basis, *, premium: ArrayLike = 1.0, ax: Axes | None = None
) -> Axes:
    """Expected payments in each policy year: what the insurer pays upward, and premiums down.

    >>> from jaxrisk import life, plot
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(age=40, term=10, state="alive", benefits=[life.Annuity("alive", 1)])
    >>> ax = plot.cash_flows(policy, basis)
    >>> print(f"{ax.containers[0].datavalues[0]:.4f}")  # In year 1, (1 - exp(-0.02)) / 0.02.
    0.9901
    """
    flows = life.cash_flows(_finite(policy, basis), basis, premium=premium)
    ax, bars, names = _draw.canvas(ax, "Policy year", "Expected payments"), [], []
    above = below = 0.0
    signs = policy._factors(1.0)
    for name, payment in policy._payments().items():
        flow = np.asarray(flows[name]) * signs[name]
        bars.append(ax.bar(np.arange(len(flow)) + 1, flow, bottom=np.where(flow < 0, below, above)))
        above, below = above + np.maximum(flow, 0), below + np.minimum(flow, 0)
        names.append(f"{name}: {type(payment).__name__}")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.locator_params(axis="x", integer=True)
    ax.use_sticky_edges = False
    _draw.legend(ax, bars, names)
    return ax
