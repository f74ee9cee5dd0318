"""Phase-type laws: the time until a Markov chain is absorbed."""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrisk._core.arrays import as_float, clamp, require_count
from jaxrisk._core.checks import Check, Status
from jaxrisk._core.undefined import undefined_where
from jaxrisk._jax.tracers import in_any_member
from jaxrisk._numerics.dense import linear_solve
from jaxrisk.distributions._calculus.atoms import probability_checks, require_vector
from jaxrisk.distributions._calculus.hooks import End
from jaxrisk.distributions._calculus.inversion import first_true, reparametrised
from jaxrisk.distributions._calculus.special import boosted, log_or_minus_infinity
from jaxrisk.distributions._law import Law

_SQUARINGS = 36
_TAYLOR = 24
_STIFFEST = 1e7  # Rounding grows with the ratio of the time scales.


class PhaseType(Law):
    """The law with P(Z > x) = initial · exp(generator x) · 1.

    `initial`, of shape (n,), sums to 1. `generator`, of shape (n, n), holds the rates between
    the phases; what a row lacks to sum to zero is that phase's rate of absorption.

    >>> law = PhaseType(initial=[1.0, 0.0], generator=[[-2.0, 1.0], [0.0, -0.5]])
    >>> print(f"{law.mean():.4f}")
    1.5000
    """

    initial: Array
    generator: Array

    def __init__(
        self,
        *,
        initial: ArrayLike | Sequence[ArrayLike],
        generator: ArrayLike | Sequence[Sequence[ArrayLike]],
    ) -> None:
        self.initial = as_float(initial, "initial")
        self.generator = as_float(generator, "generator")
        require_vector(self.initial, "initial")
        if self.generator.shape != 2 * self.initial.shape:
            raise ValueError(
                f"generator must have shape {2 * self.initial.shape}, a row and a column for each "
                f"phase of initial, but has shape {self.generator.shape}."
            )

    @classmethod
    def erlang(cls, *, shape: int, rate: ArrayLike) -> "PhaseType":
        """The sum of `shape` exponential times. A `Mixture` of these is phase-type too.

        For a shape that is not whole, use `Gamma`.

        >>> print(f"{PhaseType.erlang(shape=3, rate=2.0).mean():.4f}")
        1.5000
        """
        shape = require_count(shape, "shape")
        if (speed := as_float(rate, "rate")).ndim:
            raise ValueError(f"rate must be one number, but has shape {speed.shape}.")
        stages = np.eye(shape, k=1) - np.eye(shape)
        return cls(initial=np.eye(shape)[0], generator=speed * stages)

    def _checks(self, name: str) -> Iterable[Check]:
        yield from probability_checks(f"{name}.initial", self.initial)
        rates, (row, column) = self.generator, np.indices(self.generator.shape)
        yield Check(
            jnp.isfinite(rates) & jnp.where(row == column, rates < 0, rates >= 0),
            f"{name}.generator[{{0}}, {{1}}] is {{2}}; give finite rates, "
            "below zero on the diagonal and zero or more elsewhere.",
            (row, column, rates),
        )
        yield Check(
            rates.sum(axis=1) <= -1e-9 * jnp.diag(rates),
            f"Row {{0}} of {name}.generator sums to {{1}}; give rows that sum to zero or less.",
            (row[:, 0], rates.sum(axis=1)),
        )
        yield Check(
            _decays(rates, self._fastest() / _STIFFEST),
            f"{name}.generator has a phase from which absorption never comes, or takes over "
            f"{_STIFFEST:g} times the shortest stay. Give it a way out, or use a Mixture.",
        )

    def _phase_type(self) -> tuple[Array, Array]:
        return self.initial / self.initial.sum(), self.generator

    def _fastest(self) -> Array:
        return jax.lax.stop_gradient(-jnp.diag(self.generator).min())

    def _is_visited(self) -> Array:
        """Which phases can be reached."""
        rates = jnp.abs(self.generator)
        paths = (rates > 0).astype(float)
        for _ in range(self.initial.size.bit_length()):
            paths = jnp.sign(paths @ paths)
        return (self.initial > 0) @ paths > 0

    def _visited(self) -> Array:
        """The generator, with each phase that is never visited replaced by a fast way out."""
        way_out = -2 * self._fastest() * np.eye(self.initial.size)
        return jnp.where(self._is_visited()[:, None], self.generator, way_out)

    def _closed_ways(self) -> tuple[Array, Array]:
        """Which entries of `initial` and of `generator` keep a phase from being visited."""
        visited = self._is_visited()
        return ~visited, visited[:, None] & ~visited

    def _closed_weights(self) -> list[Array]:
        pairs = zip(self._closed_ways(), (self.initial, self.generator), strict=True)
        return [jnp.where(is_closed, x, 0.0) for is_closed, x in pairs]

    def _across_gaps(self) -> list[Array]:
        # A phase that is never visited may lie beyond all the draws.
        return self._closed_weights()

    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        phases, log_scale, absorbed = _advance(*self._phase_type(), self._fastest(), x)
        tail = boosted(phases.sum(axis=-1), log_scale + jnp.where(upper, boost, 0.0))
        return jnp.where(upper, tail, boosted(absorbed, jnp.where(upper | (x <= 0), 0.0, boost)))

    def _log_density(self, x: Array) -> Array:
        phases, log_scale, _ = _advance(*self._phase_type(), self._fastest(), x)
        log = log_or_minus_infinity(-phases @ self.generator.sum(axis=1)) + log_scale
        return jnp.where(x < 0, -jnp.inf, log)

    def _knots(self) -> Array:
        # A phase that is never visited counts too, for the derivative in the way into it.
        top = (100 + 3 * self.initial.size) / _decay_rate(jax.lax.stop_gradient(self.generator))
        # Squares follow the spread of an Erlang law, the narrowest that these phases can make.
        squares = top * np.linspace(0, 1, 48) ** 2
        return jnp.append(squares, jnp.geomspace(0.25 / self._fastest(), top / 4, 28))

    def _ends(self) -> tuple[End, End]:
        return End.at(0.0), End.unbounded(rate=_decay_rate(jax.lax.stop_gradient(self._visited())))

    def _size(self) -> Array:
        return self._mean()

    def _moment(self, k: int) -> Array:
        initial, generator = self._phase_type()
        times, moments = linear_solve(-generator, jnp.eye(initial.size)), jnp.ones_like(initial)
        for order in range(1, k + 1):
            moments = order * times @ moments
        return initial @ moments

    def _stop_loss(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x, float)
        phases, log_scale, _ = _advance(*self._phase_type(), self._fastest(), x)
        remaining = linear_solve(-self.generator, jnp.ones_like(self.initial))
        return phases @ remaining * jnp.exp(log_scale) - jnp.where(x < 0, x, 0.0)

    def _mgf_minus_one(self, s: ArrayLike) -> Array:
        initial, generator = self._phase_type()

        def at(s: Array) -> tuple[Array, Array]:
            # A slow phase that is never visited makes only the derivative infinite.
            is_whole = _decays(generator, s)
            rates = jnp.where(is_whole, generator, self._visited())
            exists = _decays(rates, s)
            shifted = rates + jnp.where(exists, s, 0.0) * np.eye(initial.size)
            value = s * initial @ linear_solve(-shifted, jnp.ones_like(initial))
            return jnp.where(exists, value, jnp.inf), is_whole

        value, is_whole = jnp.vectorize(at)(jnp.asarray(s, float))
        return undefined_where(~is_whole, value, self._closed_weights())

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        initial, generator = jax.lax.stop_gradient(self._phase_type())
        size, leaving = initial.size, -jnp.diag(generator)
        moves = jnp.cumsum(generator / leaving[:, None] + np.eye(size), axis=1)

        def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, phase, time = state
            key, stay, choice = jax.random.split(key, 3)
            alive, row = phase < size, jnp.minimum(phase, size - 1)
            time += jnp.where(alive, jax.random.exponential(stay, shape) / leaving[row], 0.0)
            target = (moves[row] <= jax.random.uniform(choice, shape)[..., None]).sum(axis=-1)
            return key, jnp.where(alive, target, phase), time

        key, first = jax.random.split(key)
        # A generator with no way out fails its checks, but must not hang the loop before that.
        valid = Status.of(self._checks("")).ok
        start = key, jax.random.choice(first, size, shape, p=initial), jnp.zeros(shape)
        _, _, time = jax.lax.while_loop(lambda s: valid & jnp.any(s[1] < size), move, start)
        return reparametrised(self, time)


def tail_of_phases(initial: Array, generator: Array, fastest: Array, x: Array) -> Array:
    """initial · exp(generator x) · 1, for any `initial`, and no rate above `fastest`."""
    phases, log_scale, _ = _advance(initial, generator, fastest, x)
    return phases.sum(axis=-1) * jnp.exp(log_scale)


@jax.jit
def _decays(generator: Array, rate: Array) -> Array:
    """Whether exp(generator x) falls faster than exp(-rate x): whether every pivot is positive."""

    def eliminate(matrix: Array, i: Array) -> tuple[Array, Array]:
        return matrix - jnp.outer(matrix[:, i] / matrix[i, i], matrix[i]), matrix[i, i]

    size = len(generator)
    matrix = jax.lax.stop_gradient(-generator - rate * np.eye(size))
    return jnp.all(jax.lax.scan(eliminate, matrix, jnp.arange(size))[1] > 0)


@jax.jit
def _decay_rate(generator: Array) -> Array:
    """Minus the leading eigenvalue. Unlike `eig`, this is exact for an Erlang's Jordan block."""
    return first_true(lambda rate: (rate > 0) & ~_decays(generator, rate), ())


@jax.jit
@jax.checkpoint  # pyright: ignore
def _advance(initial: Array, generator: Array, rate: Array, x: Array) -> tuple[Array, Array, Array]:
    """initial · exp(generator x), as a row and the log of its factor, and the mass absorbed.

    Time is counted in steps of 1 / `rate`: uniformisation for the fraction, and a squared matrix
    for each binary digit. All terms are positive, so head and tail keep their relative accuracy,
    and the matrices are shared by all x.
    """
    size = initial.size
    chain = jnp.column_stack([generator, -generator.sum(axis=1)])
    jump = np.eye(size + 1) + jnp.pad(chain, ((0, 1), (0, 0))) / rate

    def next_term(term: Array, n: Array) -> tuple[Array, Array]:
        return term @ jump / n, term

    # A path through every phase has its first term at the order `size`.
    _, terms = jax.lax.scan(next_term, jnp.eye(size + 1), jnp.arange(1.0, _TAYLOR + size))
    # The points run along the last axis, where XLA vectorises.
    steps = clamp(x.ravel(), 0.0, (2.0**_SQUARINGS - 1) / rate) * rate
    whole = jnp.floor(steps)
    fraction = steps - whole
    start = (initial @ terms[:, :size]).T @ _powers(fraction, len(terms)) * jnp.exp(-fraction)

    def digit(carry: tuple[Array, ...], place: Array) -> tuple[Array, ...]:
        phases, log_scale, absorbed, matrix, log_norm, exits = carry
        on = jnp.floor(whole * place) != 2 * jnp.floor(whole * place / 2)
        absorbed += jnp.where(on, exits @ phases * jnp.exp(log_scale), 0.0)
        phases = jnp.where(on, matrix.T @ phases, phases)
        log_scale += jnp.where(on, log_norm, 0.0)
        exits += matrix @ exits * jnp.exp(log_norm)
        matrix = matrix @ matrix
        norm = jnp.maximum(jax.lax.stop_gradient(matrix.sum(axis=1).max()), 1e-100)
        log_norm = 2 * log_norm + jnp.log(norm)
        return phases, log_scale, absorbed, matrix / norm, log_norm, exits

    largest = jnp.where(whole > 0, whole, 0.0).max(initial=0.0)

    def if_needed(carry: tuple[Array, ...], place: Array) -> tuple[tuple[Array, ...], None]:
        is_needed = in_any_member(largest * place >= 1)
        return jax.lax.cond(is_needed, digit, lambda carry, _: carry, carry, place), None

    step = terms.sum(axis=0)[:size] / np.e
    places = jnp.asarray(0.5 ** np.arange(_SQUARINGS))
    rows = start[:size], jnp.zeros_like(steps), start[size]
    carry = *rows, step[:, :size], jnp.zeros(()), step[:, size]
    (phases, log_scale, absorbed, *_), _ = jax.lax.scan(if_needed, carry, places)
    # Past the last digit, the tail has long underflowed; a boost must not bring it back.
    log_scale = jnp.where(steps > 2.0**_SQUARINGS - 2, -1e300, log_scale)
    return phases.T.reshape(*x.shape, size), log_scale.reshape(x.shape), absorbed.reshape(x.shape)


def _powers(x: Array, count: int) -> Array:
    """A row for each power of x from 0, by products, which have every derivative at zero."""
    exponents, powers = np.arange(count)[:, None], jnp.ones((count, x.size))
    for bit in range(count.bit_length()):
        powers *= jnp.where(exponents >> bit & 1, x ** (1 << bit), 1.0)
    return powers
