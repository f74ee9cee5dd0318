"""Sensitivities and sweeps."""

import numpy as np
from matplotlib.axes import Axes

from jaxrisk import sensitivity, sweep
from jaxrisk._core.names import require_known
from jaxrisk._parameters import named_leaves
from jaxrisk.plot import _draw
from jaxrisk.sweep.internal import ticks_of


def tornado(found: sensitivity.Table | sensitivity.Stressed, *, ax: Axes | None = None) -> Axes:
    """The largest effects on one result: of each parameter 1% larger, or of each stress.

    The result must be one number. A parameter x has the bar x ∂y/∂x / 100. A stress has its full
    change, and a mark at the change to first order. At most 15 are drawn, the largest on top.

    >>> from jaxrisk import plot, sensitivity
    >>> found = sensitivity.table(lambda x: x["a"] / x["b"] ** 2, {"a": 100.0, "b": 1.0})
    >>> print(plot.tornado(found).containers[0].datavalues)
    [ 1. -2.]
    """
    if not isinstance(found, sensitivity.Table | sensitivity.Stressed) or found.value.ndim:
        raise ValueError(
            "Give what sensitivity.table or sensitivity.stresses found for one number."
        )
    if isinstance(found, sensitivity.Stressed):
        return _draw.tornado(found.names, found.changes, found.first_order, label="Change", ax=ax)
    changes = found.derivatives * found.parameter_values / 100
    return _draw.tornado(
        found.names, changes, None, label="Change for a parameter 1% larger", ax=ax
    )


def heat_map(found: sweep.Result, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A sweep over two axes. `name` picks one of several results. Bad scenarios are grey.

    Each scenario must give one number. The first axis of the grid runs across, and the second up.

    >>> from jaxrisk import plot, sweep
    >>> found = sweep.run(lambda a, b: a * b, sweep.Grid(a=[1.0, 2.0, 3.0], b=[1.0, 10.0]))
    >>> plot.heat_map(found).collections[0].get_array().tolist()
    [[1.0, 2.0, 3.0], [10.0, 20.0, 30.0]]
    """
    results = {label or "value": x for label, x in named_leaves(found.value)}
    name = next(iter(results)) if name is None and len(results) == 1 else name
    require_known(name, list(results), "name")
    if (values := results[str(name)]).ndim != 2 or found.ok.ndim != 2:
        raise ValueError(
            f"A heat map needs a number on each of two axes, not shape {values.shape}."
        )
    ticks = ticks_of(found)
    x, y = np.meshgrid(*ticks.values(), indexing="ij")
    return _draw.heat_map(x, y, values, labels=[*ticks, str(name)], ax=ax)
