"""Exponential tilting, also called the Esscher transform."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import clamp, divide
from jaxrisk._core.checks import Check
from jaxrisk._numerics.dense import linear_solve
from jaxrisk._numerics.polynomials import gauss_panels
from jaxrisk.distributions._calculus.hooks import End
from jaxrisk.distributions._derived.mixture import Mixture
from jaxrisk.distributions._derived.scaled import Scaled
from jaxrisk.distributions._derived.shifted import Shifted
from jaxrisk.distributions._families.discrete import Discrete
from jaxrisk.distributions._families.pareto import Exponential
from jaxrisk.distributions._families.phase_type import PhaseType
from jaxrisk.distributions._families.positive import Gamma
from jaxrisk.distributions._law import Law

_ORDER = 12
_DECAY = np.arange(3.0, 100.0, 4.0)  # In lengths over which the tilted density changes by e.


def tilt(law: Law, s: Array) -> Law:
    """`law` reweighted by exp(sz) / E exp(sZ), in its own family where that is closed."""
    if isinstance(law, Exponential):
        return Exponential(mean=law.scale / (1 - s * law.scale))
    if isinstance(law, Gamma):
        return Gamma(shape=law.shape, scale=law.scale / (1 - s * law.scale))
    if isinstance(law, Scaled):
        return Scaled(tilt(law.law, s * law.factor), factor=law.factor)
    if isinstance(law, Shifted):
        return Shifted(tilt(law.law, s), by=law.by)
    if isinstance(law, Mixture):
        weights = law.weights * jnp.stack([1 + part._mgf_minus_one(s) for part in law.laws])
        return Mixture([tilt(part, s) for part in law.laws], weights=weights / weights.sum())
    if isinstance(law, PhaseType):
        shifted = law.generator + s * jnp.eye(law.initial.size)
        mgfs = linear_solve(-shifted, -law.generator.sum(axis=1))
        initial = law.initial * mgfs
        return PhaseType(initial=initial / initial.sum(), generator=shifted * mgfs / mgfs[:, None])
    if not law._continuous:
        values, weights = law._atoms()
        weights = weights * jnp.exp(s * values - jnp.max(s * values))
        return Discrete(values=values, probabilities=weights / weights.sum())
    return _Tilted(law, s, jnp.log1p(law._mgf_minus_one(s)))


class _Tilted(Law):
    """Its tail follows from the law's own by parts, so no density is needed."""

    law: Law
    s: Array
    log_mgf: Array

    def _checks(self, name: str) -> Iterable[Check]:
        yield from self.law._checks(f"{name}.law")
        message = f"{name} is tilted by {{0}}, which its tail does not allow."
        yield Check(jnp.isfinite(self.log_mgf), message, (self.s,))

    @property
    def _signed(self) -> bool:
        return self.law._signed

    def _atoms(self) -> tuple[Array, Array]:
        values, weights = self.law._atoms()
        return values, weights * jnp.exp(jnp.minimum(self.s * values - self.log_mgf, 700.0))

    def _kinks(self) -> Array:
        return self.law._kinks()

    def _size(self) -> Array:
        return jnp.maximum(
            self.law._size(),
            jnp.abs(jax.grad(self.law._mgf_minus_one)(self.s)) / jnp.exp(self.log_mgf),
        )

    def _ends(self) -> tuple[End, End]:
        def shifted(end: End, s: Array) -> End:
            return End(end.point, jnp.where(s == 0, end.tail_index, jnp.inf), end.rate - s)

        lower, upper = self.law._ends()
        return shifted(lower, -self.s), shifted(upper, self.s)

    def _knots(self) -> Array:
        knots, more = self.law._knots(), []
        for sign, end in zip((-1, 1), self._ends(), strict=True):
            if sign > 0 or self._signed:
                # Tilting steepens the tail near its start, and stretches it near its end.
                last = jnp.max(sign * knots)
                near = jnp.minimum(divide(_DECAY, jnp.abs(self.s)), last)
                stretched = jnp.where(
                    end.rate < jnp.inf, divide(_DECAY, end.rate), last * (1 + _DECAY / 100)
                )
                more += [
                    sign * jnp.clip(x, 0.0, jnp.maximum(end.point, 0.0)) for x in (near, stretched)
                ]
        return jnp.concatenate([knots, *jax.lax.stop_gradient(more)])

    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        x, upper, boost = jnp.broadcast_arrays(x, upper, boost)
        edges = jnp.sort(jnp.append(self._knots(), 0.0))
        inside = clamp(x, edges[0], edges[-1])

        def weighted(z: Array, upper: ArrayLike) -> Array:
            return self.law._beyond(z, upper, self.s * z - self.log_mgf)

        nodes, weights = gauss_panels(edges, _ORDER)
        heads, tails = (jnp.sum(weights * weighted(nodes, side), axis=1) for side in (False, True))
        panel = jnp.clip(jnp.searchsorted(edges, inside, side="right") - 1, 0, edges.size - 2)
        whole = jnp.where(
            upper,
            jnp.append(jax.lax.cumsum(tails, reverse=True), 0.0)[panel + 1],
            -jnp.append(0.0, jnp.cumsum(heads))[panel],
        )
        limits = jnp.stack([inside, jnp.where(upper, edges[panel + 1], edges[panel])], axis=-1)
        nodes, weights = (part[..., 0, :] for part in gauss_panels(limits, _ORDER))
        partial = jnp.sum(weights * weighted(nodes, upper[..., None]), axis=-1)
        mass = weighted(inside, upper) + self.s * (whole + partial)
        is_empty = (mass <= 0) | jnp.where(upper, x > edges[-1], x < edges[0])
        return jnp.where(is_empty, 0.0, jnp.exp(jnp.log(jnp.where(is_empty, 1.0, mass)) + boost))

    def _mgf_minus_one(self, s: ArrayLike) -> Array:
        found = self.law._mgf_minus_one(self.s + s)
        return (found - jnp.expm1(self.log_mgf)) * jnp.exp(-self.log_mgf)
