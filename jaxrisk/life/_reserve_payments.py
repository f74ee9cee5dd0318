"""The equation for the cash flow of a payment that depends on the reserve."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk.life._equations.kolmogorov import Book, Flows, Kolmogorov
from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._methods.runge_kutta import Pair
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.timeline import Moment


class PaidFromReserve:
    """The expected amount in one `year` of the payment `name`, which is a share of the reserve.

    That amount is itself a reserve: of the shares of lives that the payment takes during the year.
    So the plain probabilities feed a second copy of the equation, which values what it is fed.
    """

    def __init__(self, schedule: Schedule, basis: Basis, name: str, year: Array) -> None:
        self.lives = Kolmogorov(schedule, basis, valued=False)
        self.shares = Kolmogorov(schedule, basis)
        self.closing, self.coefficients = self.shares.closing, self.shares.coefficients
        self._stream, self._year = self.lives.of_reserve[name], year
        self._anniversary = schedule.anniversaries()

    def initial(self, weights: Array) -> tuple[Pair, Book]:
        (lives, _), _ = self.lives.initial(weights)
        (shares, integrals), book = self.shares.initial(0 * weights)
        return (lives[: len(self.lives.states)] + shares, integrals), book

    def values(self, y: Pair, book: Book) -> Book:
        return self.shares.values(y, book)

    def pace(self, now: Moment) -> Array:
        return self.shares.pace(now)

    def slope(self, now: Moment, state: tuple[Array, ...]) -> Pair:
        lives, shares = self._split(state)
        (change, _), flows = self.lives.change(now, lives)
        taken = self._taken(now, self.lives.split(lives)[0], flows)
        (growth, paid), _ = self.shares.change(now, shares, taken)
        return self._join(change, growth), paid

    def begin(self, now: Moment, y: Pair) -> Pair:
        lives, shares = self._split(y[0])
        (lives, _), flows = self.lives.jump(now, (lives, y[1]))
        (shares, paid), _ = self.shares.jump(now, (shares, y[1]), self._taken(now, {}, flows))
        return self._join(lives, shares), paid

    def ring(self, now: Moment, rings: list[Array], y: Pair, book: Book) -> tuple[Pair, Book]:
        lives, shares = self._split(y[0])
        (shares, paid), book = self.shares.ring(now, rings, (shares, y[1]), book)
        return (self._join(lives, shares), paid), book

    def _taken(self, now: Moment, p: Book, flows: Flows) -> Book:
        counted = now.marks[self._anniversary] - 1 == self._year
        rates = self.lives.rates(self._stream, now, p, flows)
        return jax.tree.map(lambda rate: jnp.where(counted, rate, 0.0), rates)

    def _split(self, state: tuple[Array, ...]) -> Pair:
        count, unclaimed = len(self.lives.states), (jnp.zeros(()),) * len(self.lives.delayed)
        return state[:count] + unclaimed, state[count:]

    def _join(self, lives: tuple[Array, ...], shares: tuple[Array, ...]) -> tuple[Array, ...]:
        return lives[: len(self.lives.states)] + shares
