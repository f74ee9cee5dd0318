"""The probability of ruin against the capital."""

import contextlib
from typing import Any, Unpack

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from jaxrisk import ruin
from jaxrisk._core.checks import raise_failure
from jaxrisk.plot import _draw
from jaxrisk.ruin.internal import Model, Options


def ruin_curve(
    model: Model,
    u: Any,
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """The probability of ruin at the capitals `u`, on a log scale, with the bounds that apply.

    Those are Lundberg's for a light tail, and Paulsen's for ruin ever with investments. A
    probability is left out where it is smaller than its estimated error.

    >>> from jaxrisk import distributions as dist, plot, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> probability, bound = plot.ruin_curve(book, [0.0, 5.0]).lines
    >>> print(probability.get_ydata().round(4))  # 0.8 exp(-u / 5).
    [0.8    0.2943]
    >>> print(bound.get_ydata().round(4))  # exp(-u / 5).
    [1.     0.3679]
    """
    u = np.sort(np.ravel(u).astype(float))
    found = ruin.solve(model, u, horizon, regime, **options)
    raise_failure(found.status)
    return draw_curve(model, u, found.value, found.error, horizon, regime, ax=ax)


def draw_curve(
    model: Model, u: Any, value: Any, error: Any, horizon: Any, regime: Any, *, ax: Axes | None
) -> Axes:
    """`ruin_curve`, for probabilities that are known already."""
    curves: dict[str, Any] = {"Ruin": np.where(value > error, value, np.nan)}
    # A bound whose conditions fail is refused, and then there is none to draw.
    with contextlib.suppress(ValueError):
        if isinstance(model, ruin.Surplus) and model._invests():
            if horizon is None:
                lower, upper = ruin.Perpetuity(model).ruin_bounds(u)
                curves |= {"Paulsen's upper bound": upper, "Paulsen's lower bound": lower}
        else:
            curves["Lundberg's bound"] = ruin.lundberg_bound(model, u, horizon, regime)
    ax = _draw.canvas(ax, "Capital", "Probability")
    lines = [ax.plot(u, y, "-" if name == "Ruin" else "--")[0] for name, y in curves.items()]
    ax.set_yscale("log")
    ax.locator_params(axis="x", nbins=5)
    _draw.legend(ax, lines, curves)
    return ax
