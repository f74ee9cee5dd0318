"""Interest that moves between a few rates, as a Markov chain."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._core.arrays import as_float, require_count
from jaxrisk._core.checks import Check
from jaxrisk._numerics.time.exponential import expm1
from jaxrisk._numerics.time.markov import with_diagonal
from jaxrisk.life._model.interest import Quoted, _rate_check, _require_one
from jaxrisk.life._model.timeline import Coefficient, Moment, Timeline

_HALVINGS = 28
_MOST_SWITCHES = 1e6  # So many halvings serve up to this many.


class MarkovInterest(Quoted):
    """Rates, `annual` or as a `force`, between which a chain with this `generator` moves.

    The chain is independent of the life. `regime` is the place of the rate in force at the time
    of the valuation, `t`. The expected discount factor over s years is the sum of that row of
    exp((generator - diag(force)) s).

    >>> from jaxrisk import life
    >>> chain = MarkovInterest(force=[0.01, 0.05], generator=[[-0.5, 0.5], [0.5, -0.5]], regime=0)
    >>> bond = life.Policy(age=40, term=10, state="alive", benefits=[life.Endowment("alive", 1)])
    >>> print(f"{life.reserve(bond, life.Basis({('alive', 'dead'): 0}, chain)):.6f}")
    0.758352
    """

    annual: Float[Array, " regime"] | None
    force: Float[Array, " regime"] | None
    generator: Float[Array, "regime regime"]
    regime: int = eqx.field(static=True)

    def __init__(
        self, *, generator: Any, regime: int, annual: Any = None, force: Any = None
    ) -> None:
        _require_one("MarkovInterest", annual, force)
        self.annual = None if annual is None else as_float(annual, "annual")
        self.force = None if force is None else as_float(force, "force")
        self.generator, shape = as_float(generator, "generator"), self._rates()[1].shape
        if len(shape) != 1 or self.generator.shape != shape * 2:
            raise ValueError(
                f"The generator has shape {self.generator.shape} and the rates have shape {shape}; "
                "give a list of rates, and a row and a column for each."
            )
        self.regime = require_count(regime, "regime", 0, shape[0] - 1)

    def _forces(self) -> Array:
        name, rates = self._rates()
        return rates if name == "force" else jnp.log1p(rates)

    def _force(self, timeline: Timeline) -> Coefficient:
        """The forward rate of the expected discount factor, which is all that a mean needs."""
        forces = self._forces()
        matrix = with_diagonal(self.generator) - jnp.diag(forces)

        def forward(now: Moment) -> Array:
            moved = expm1(matrix * (now.time - timeline.start), _HALVINGS)[self.regime]
            return (forces[self.regime] + moved @ forces) / (1 + moved.sum())

        return lambda now: jnp.vectorize(lambda time: forward(Moment((), time)))(now.time)

    def _until_issue(self, t: Array) -> Array:
        """The regime at issue is not known before it."""
        return jnp.where(t < 0, jnp.nan, 0.0)

    def _checks(self, start: Array, end: Array) -> list[Check]:
        rates, eye = self.generator, jnp.eye(len(self.generator), dtype=bool)
        if rates.ndim != 2:
            raise ValueError(
                "The interest is a batch of chains. Use jax.vmap to solve for several."
            )
        sums, fastest = rates.sum(1), jnp.abs(rates).max()
        return [
            _rate_check(*self._rates()),
            Check(
                eye | (jnp.isfinite(rates) & (rates >= 0)),
                "The generator of the interest has {0} off its diagonal; give zero or more.",
                (rates,),
            ),
            Check(
                jnp.abs(sums) <= 1e-9 * fastest,
                "A row of the generator of the interest sums to {0}; each must sum to zero.",
                (sums,),
            ),
            Check(
                fastest * (end - start) <= _MOST_SWITCHES,
                "The generator of the interest has a rate of {0}; use the mean force instead.",
                (fastest,),
            ),
        ]
