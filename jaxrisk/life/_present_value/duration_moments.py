"""Moments of the present value in a model with duration.

Along a sojourn in state j, the moments M(q) = E Y^q obey the linear equations

    -dM_j(q)/dt = -(q δ + μ_j) M_j(q) + q b_j M_j(q-1) + Σ_k μ_jk E (b_jk + Y_k)^q,

where Y_k is the present value on entering k. The layers hold the orders, from the highest down.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core.checks import Check
from jaxrisk.life._methods.duration.solve import value_sojourns
from jaxrisk.life._methods.duration.volterra import Thiele
from jaxrisk.life._model.basis import Transition
from jaxrisk.life._model.timeline import Moment
from jaxrisk.life._present_value.moments import Loss, Moments

_NAME = "a moment of the present value"
_LEAST_SPREAD = 1e-2  # Of the mean. A smaller spread is accurate only relative to this.


def duration_moments(loss: Loss, order: int, tolerance: Array) -> tuple[Moments, list[Check]]:
    """The mean and the central moments up to `order`."""
    order, place = max(order, 2), jnp.asarray(loss.basis.states.index(loss.state))
    point = loss.policy, loss.basis, loss.t, place, loss.duration
    equation = _Moments, order, loss.premium
    found = value_sojourns(*point, tolerance, None, *equation, layer=np.arange(order))
    raw = jnp.append(found.value[_NAME], 1.0)
    central = (_added(-raw[-2], order) @ raw)[-3::-1]
    return Moments(raw[-2], central, {}), found.checks


def _added(amount: Array, order: int) -> Array:
    """The matrix from the moments of Y, of orders `order` down to zero, to those of Y + amount."""
    orders = range(order, -1, -1)
    binomials = np.array([[math.comb(q, p) for p in orders] for q in orders])
    return sum(amount**k * (binomials * np.eye(order + 1, k=k)) for k in range(order + 1))  # pyright: ignore


class _Moments(Thiele):
    def __init__(self, *args: Any) -> None:
        *common, self.layers, premium = args
        super().__init__(*common)
        factors = self.policy._factors(premium)
        money = {k: x * factors[k] for k, x in self.units.items()}
        largest = jax.lax.stop_gradient(jnp.abs(jnp.array([0.0, *money.values()])).max())
        self._unit = jnp.where(largest > 0, largest, 1.0)
        self._money = {name: x / self._unit for name, x in money.items()}
        self._orders, self.columns = np.arange(self.layers, 0, -1), 1
        if self.opening is not None:
            self.kinks, self.opening = self.kinks + self.opening.sum(), None

    def money(self, layer: Array) -> dict[str, Array]:
        return {_NAME: self._unit ** (self.layers - layer)}

    def sizes(self, values: Array) -> Array:
        """Small enough that the central moments are accurate, though raw ones cancel in them."""
        mean, square = jnp.abs(values[-1]), values[-2]
        spread = jnp.sqrt(jnp.maximum(square - mean**2, 0)) + _LEAST_SPREAD * mean + 1e-100
        orders = self._orders[:, None, None]
        left = (spread / (spread + mean)) ** (self.layers - orders)
        return (spread**orders * left)[..., 0] / 2**self.layers

    def _combined(
        self,
        now: Moment,
        interest: Array,
        sizes: dict[str, Array],
        forces: dict[Transition, Array],
        staying: float,
    ) -> tuple[Array, Array, Array, Array]:
        paid = [(x, self._money[name] * sizes[name]) for name, x in self._streams().items()]
        rate = staying * sum(size for stream, size in paid if stream.states)
        flows = {}
        for key, force in forces.items():
            amount = sum((size for x, size in paid if key in x.transitions), jnp.zeros(()))
            flows[key] = force * _added(amount, self.layers)[:-1]
        nothing = jnp.zeros((self.layers, self.layers + 1))
        moves = [
            sum((flow for key, flow in flows.items() if key[1] == state), nothing)[:, :-1]
            for state in self.markov.states
        ]
        feed = jnp.asarray(rate * np.diag(self._orders, 1)[:-1])
        constant = sum(flows.values(), feed)[:, -1:]
        decay = self._orders * interest + sum(forces.values())
        return decay, feed[:, :-1], jnp.hstack(moves), constant

    def on_date(
        self, before: Moment, after: Moment, piece: Array, state: Array, at_once: Array
    ) -> tuple[Array, Array]:
        due = self._due(before, after, piece, state, at_once)
        amount = sum((self._money[name] * x for name, x in due.items()), jnp.zeros(()))
        added = _added(amount, self.layers)[:-1]
        return added[:, :-1], added[:, -1:]
