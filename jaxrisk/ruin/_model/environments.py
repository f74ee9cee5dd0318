"""Surpluses that change with a Markov regime, or with the number of claims so far."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import as_float, optional_float, require_count
from jaxrisk._core.functions import Function
from jaxrisk._printing import with_numbers
from jaxrisk.ruin._model.surplus import Surplus

_DEFAULT_MAX_COUNT = 32
_PROBE = 4  # The truncation is tested against the model at this multiple of `max_count`.


class _Entry(eqx.Module):
    """A matrix-valued function of time, as a scalar function of time, row and column."""

    matrix: Callable[[Array], Any]

    def __call__(self, t: Array, row: Array, column: Array) -> Array:
        return jnp.asarray(self.matrix(t))[row.astype(int), column.astype(int)]


class Regimes(eqx.Module):
    """A surplus that follows `surpluses[i]` while a Markov chain is in regime i.

    `generator[i, j]` is the rate of switching from i to j, and each row sums to zero. It may be a
    function of t that gives such a matrix. The diagonal follows from the rest of its row, so a
    derivative in a switching rate includes the change in the diagonal. `initial` gives the
    probability of each regime at time zero, in place of the stationary law.

    >>> from jaxrisk import distributions as dist, ruin
    >>> calm, stormy = (
    ...     ruin.Surplus(premium=1.5, claim_rate=rate, claims=dist.Exponential(mean=1.0))
    ...     for rate in (0.5, 2.0)
    ... )
    >>> model = ruin.Regimes([calm, stormy], generator=[[-1.0, 1.0], [2.0, -2.0]])
    >>> print(f"{ruin.probability(model, 0.0):.6f}")  # The mean claim rate over the premium.
    0.666667
    """

    surpluses: tuple[Surplus, ...]
    generator: Array | Function
    initial: Array | None

    __str__ = with_numbers

    def __init__(
        self,
        surpluses: Sequence[Surplus],
        *,
        generator: ArrayLike | Sequence[Sequence[ArrayLike]] | Callable[[Array], Any],
        initial: ArrayLike | Sequence[ArrayLike] | None = None,
    ) -> None:
        self.surpluses = tuple(surpluses)
        if not self.surpluses or not all(isinstance(x, Surplus) for x in self.surpluses):
            raise ValueError("surpluses must be a list of ruin.Surplus, one for each regime.")
        self.initial = optional_float(initial, "initial")
        if self.initial is not None and self.initial.shape != (len(self.surpluses),):
            raise ValueError(
                f"initial has shape {self.initial.shape}; give one number for each regime."
            )
        if isinstance(generator, Function):
            self.generator, shape = generator, (len(self.surpluses),) * 2
        elif callable(generator):
            self.generator = Function.of(_Entry(generator), "generator", 3)
            self.generator.traced()  # Says so if the function cannot be traced.
            shape = jax.eval_shape(lambda t: jnp.asarray(generator(t)), 0.0).shape
        else:
            self.generator = as_float(generator, "generator")
            shape = self.generator.shape
        if shape != (len(self.surpluses),) * 2:
            raise ValueError(
                f"generator has shape {shape}; give a row and a column for each of the "
                f"{len(self.surpluses)} regimes."
            )


class ByCount(eqx.Module):
    """A model that follows `surpluses[n]` after n claims. Each is a `Surplus` or a `Regimes`.

    With a list, the last model holds for all later counts, and nothing is truncated.

    With a function of n, the model at `max_count` (32 unless given) holds for all later counts.
    The truncation error is the change in the result if the model at four times that count holds
    instead. It counts toward the tolerance, and `ruin.solve` reports it.

    >>> from jaxrisk import distributions as dist, ruin
    >>> claims = dist.Exponential(mean=1.0)
    >>> def after(n):
    ...     return ruin.Surplus(premium=1.25 + 0.25 * n, claim_rate=1.0, claims=claims)
    >>> print(*(x.premium for x in ruin.ByCount(after, max_count=2).surpluses))
    1.25 1.5 1.75
    """

    surpluses: tuple[Surplus, ...] | tuple[Regimes, ...]
    _probe: Surplus | Regimes | None

    __str__ = with_numbers

    def __init__(
        self,
        surpluses: Sequence[Surplus] | Sequence[Regimes] | Callable[[int], Surplus | Regimes],
        *,
        max_count: int | None = None,
    ) -> None:
        listed: Any
        if callable(surpluses):
            last = (
                _DEFAULT_MAX_COUNT if max_count is None else require_count(max_count, "max_count")
            )
            listed, self._probe = [surpluses(n) for n in range(last + 1)], surpluses(_PROBE * last)
        elif max_count is None:
            listed, self._probe = surpluses, None
        else:
            raise ValueError("max_count applies to a function of the count. A list needs none.")
        self.surpluses = tuple(listed)
        every = self.surpluses + (() if self._probe is None else (self._probe,))
        if not every or not all(isinstance(x, Surplus | Regimes) for x in every):
            raise ValueError("surpluses must give a ruin.Surplus or a ruin.Regimes for each count.")
        if len({len(x.surpluses) if isinstance(x, Regimes) else 0 for x in every}) > 1:
            raise ValueError("surpluses must have the same regimes at every count.")

    def _probed(self) -> "ByCount | None":
        """The model against which the truncation is tested."""
        surpluses: Any = [*self.surpluses[:-1], self._probe]
        return None if self._probe is None else ByCount(surpluses)
