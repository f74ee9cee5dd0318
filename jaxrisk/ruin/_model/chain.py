"""The one form in which the solvers see every model: a surplus in each state of a Markov chain."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.checks import Check, Status, between
from jaxrisk._core.functions import Function
from jaxrisk._jax.tracers import distinct_arrays
from jaxrisk._numerics.space.tails import Tail
from jaxrisk._numerics.time.markov import is_unique, limit_matrix, stationary, with_diagonal
from jaxrisk.ruin._equations.claims import Claims
from jaxrisk.ruin._equations.premium import Premium
from jaxrisk.ruin._equations.term import Term
from jaxrisk.ruin._model.arrivals import Cox, Renewal
from jaxrisk.ruin._model.environments import ByCount, Regimes
from jaxrisk.ruin._model.surplus import Surplus

Model = Surplus | Regimes | ByCount | Renewal | Cox
T = TypeVar("T")


class Coefficients(NamedTuple):
    """Of the generator, at one time and at some levels of the reserve."""

    drift: Float[Array, "state point"]
    variance: Float[Array, "state point"]
    claim_rate: Float[Array, " state"]
    switching: Float[Array, "state state"]  # Includes the switches that claims cause.


class Chain(eqx.Module):
    """States come in levels of equal width. Only a claim changes the level, and raises it by one.

    The reserve is measured in units of the claim scale at each time, so that the law of a claim
    never changes.
    """

    groups: tuple[Surplus, ...]  # States of one structure are stacked, and compile once.
    generators: tuple[Array | Function, ...]  # One for each level.
    routing: Float[Array, "state state"] | None  # Where a claim leads; None if it stays.
    initial: Float[Array, " width"] | None
    functions: tuple[Function, ...]  # Not stacked, so a number that several share is still one.
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, is_timed: bool = True) -> "Chain":
        """Unless `is_timed`, the chain's clock need not be the model's."""
        if isinstance(model, Renewal | Cox):
            regimes, routing = model._markov(is_timed)
            return dataclasses.replace(cls.of(regimes), routing=routing)
        levels = model.surpluses if isinstance(model, ByCount) else (model,)
        states = [s for x in levels for s in (x.surpluses if isinstance(x, Regimes) else (x,))]
        generators = [x.generator if isinstance(x, Regimes) else jnp.zeros((1, 1)) for x in levels]
        alike: dict[Any, list[int]] = {}
        for index, state in enumerate(states):
            leaves, structure = jax.tree.flatten(state)
            alike.setdefault((structure, *map(jnp.shape, leaves)), []).append(index)
        members = tuple(map(tuple, alike.values()))
        groups = [_stacked([states[i] for i in group]) for group in members]
        functions = [f for state in states for f in state._functions()]
        functions += [x for x in generators if isinstance(x, Function)]
        routing = None
        if len(levels) > 1:
            following = np.eye(len(levels))[[*range(1, len(levels)), -1]]
            routing = jnp.kron(following, jnp.eye(len(states) // len(levels)))
        initial = getattr(next(iter(levels)), "initial", None)
        return cls(tuple(groups), tuple(generators), routing, initial, tuple(functions), members)

    @property
    def size(self) -> int:
        return sum(map(len, self.members))

    @property
    def width(self) -> int:
        return self.size // len(self.generators)

    def any(self, holds: Callable[[Surplus], Any]) -> bool:
        """Whether some state has a property of its structure."""
        return any(holds(group) for group in self.groups)

    def map(self, function: Callable[[Surplus], T]) -> T:
        """`function` of each state's surplus, stacked."""
        return self._in_order(self._by_group(function))

    def only(self) -> Surplus:
        """The surplus of a chain with one state."""
        arrays, rebuild = distinct_arrays(self.groups[0])
        return rebuild([x[0] for x in arrays])

    def map_padded(self, function: Callable[[Surplus], Array], fill: float) -> Array:
        """The same for vectors whose length depends on the structure."""
        parts = self._by_group(function)
        longest = max(part.shape[1] for part in parts)
        return self._in_order(
            [jnp.pad(x, ((0, 0), (0, longest - x.shape[1])), constant_values=fill) for x in parts]
        )

    def _by_group(self, function: Callable[[Surplus], T]) -> list[T]:
        def mapped(group: Surplus, size: int) -> T:
            arrays, rebuild = distinct_arrays(group)
            if size == 1:  # Tracing through `vmap` takes twice as long.
                found = function(rebuild([x[0] for x in arrays]))
                return jax.tree.map(lambda x: jnp.asarray(x)[None], found)
            return jax.vmap(lambda x: function(rebuild(x)), axis_size=size)(arrays)

        return list(map(mapped, self.groups, map(len, self.members)))

    def _in_order(self, parts: list[T]) -> T:
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate(self.members))
        return jax.tree.map(lambda *x: jnp.concatenate(x)[order], *parts)

    def varies_in_time(self) -> bool:
        return any(f.uses(0) for f in self.functions)

    def times(self, horizon: Array | None, count: int) -> Array:
        """Times at which to look at the coefficients."""
        if horizon is None or not self.varies_in_time():
            return jnp.zeros(1)
        return horizon * jnp.linspace(0.0, 1.0, count)

    def may_grow(self) -> bool:
        """Whether the reserve can earn or risk an amount in proportion to itself."""
        by_reserve = any(f.arity == 2 and f.uses(1) for f in self.functions)
        return by_reserve or self.any(Surplus._invests)

    def has_only(self, *kinds: type[Term]) -> bool:
        """Whether there are only constants, and only terms of these kinds."""
        return not self.functions and all(isinstance(term, kinds) for term in self.terms())

    def is_classical(self) -> bool:
        """Whether there is nothing but one constant premium and a compound Poisson process."""
        return self.size == 1 and self.has_claims() and self.has_only(Premium, Claims)

    def terms(self) -> list[Term]:
        """Those of every group of states, to be asked for their kinds."""
        return [term for group in self.groups for term in group._terms()]

    def has_claims(self) -> bool:
        return self.any(lambda x: x.claim_rate is not None)

    def tail_index(self) -> Array:
        """That of the heaviest claims."""
        return jnp.min(self.map(lambda x: jnp.inf if x.claims is None else x.claims._tail_index()))

    def is_rescaled(self) -> bool:
        return self.any(lambda x: x.claim_scale is not None)

    def unit(self, t: ArrayLike) -> Array:
        """The claim scale, which all states share."""
        if not self.is_rescaled():
            return jnp.ones(jnp.shape(t))
        return self.map(lambda x: x._claim_scale(t))[0]

    def given_generators(self, t: ArrayLike) -> Float[Array, "level width width"]:
        regimes = jnp.arange(float(self.width))
        return jnp.stack(
            [x(t, regimes[:, None], regimes) if callable(x) else x for x in self.generators]
        )

    def coefficients(self, t: ArrayLike, x: Float[Array, " point"]) -> Coefficients:
        t = jnp.asarray(t, float)
        r = self.unit(t) * x if self.is_rescaled() else x
        drift, variance, rate = self.map(
            lambda s: (s._drift(t, r), s._variance(t, r), s._claim_rate(t))
        )
        if self.is_rescaled():
            unit, change = jax.jvp(self.unit, (t,), (jnp.ones_like(t),))
            drift, variance = (drift - change * x) / unit, variance / unit**2
        if self.size == 1:
            return Coefficients(drift, variance, rate, jnp.zeros((1, 1)))
        blocks = self.given_generators(t)
        switching = jnp.einsum("lm,lij->limj", jnp.eye(len(blocks)), blocks)
        switching = switching.reshape(self.size, self.size)
        if self.routing is not None:
            switching += rate[:, None] * self.routing
        return Coefficients(drift, variance, rate, with_diagonal(switching))

    def tails(self, sign: int) -> Tail:
        """Each state's tail of claims (sign 1) or of gains (sign -1), stacked."""

        def tabulate(surplus: Surplus) -> Tail:
            law, none = surplus.claims, jnp.zeros(0)
            if law is None or (sign < 0 and not law._signed):
                return Tail.of(jnp.zeros_like, none, none, none)
            values, masses = law._atoms()
            knots = sign * law._knots() if law._continuous else none
            return Tail.of(lambda z: law._beyond(sign * z, sign > 0), knots, sign * values, masses)

        parts = self._by_group(tabulate)
        knots, atoms = max(x.knots.shape[1] for x in parts), max(x.atoms.shape[1] for x in parts)
        if len(parts) > 1:
            parts = [jax.vmap(lambda x: x.padded(knots, atoms))(part) for part in parts]
        return self._in_order(parts)

    def start(self, regime: Array | None) -> tuple[Float[Array, " state"], list[Check]]:
        """The probability of each state at time zero."""
        if regime is not None:
            chosen = (jnp.arange(self.width) == regime).astype(float)
            message = f"regime is {{0}}; give a whole number from 0 to {self.width - 1}."
            checks = [Check(chosen.sum() == 1, message, (regime,))]
        elif self.initial is not None:
            total = self.initial.sum()
            chosen, checks = (
                self.initial / total,
                [
                    between("initial", self.initial, 0, 1),
                    Check(
                        jnp.abs(total - 1) < 1e-6,
                        "initial sums to {0}; it must sum to 1.",
                        (total,),
                    ),
                ],
            )
        elif self.width == 1:
            chosen, checks = jnp.ones(1), []
        else:
            generator = with_diagonal(self.given_generators(0.0)[0])
            unique = is_unique(limit_matrix(generator))
            chosen = stationary(generator, unique)
            message = "generator has no single stationary law to start from; give regime."
            checks = [Check(unique, message)]
        return jnp.pad(chosen, (0, self.size - self.width)), checks

    def checks(self, times: Float[Array, " time"]) -> Iterator[Check]:
        """Of the numbers, and of the functions of time at the given times."""
        statuses = self._by_group(lambda x: Status.of([*x._checks(), *_timely(x, times)]))
        for status, members in zip(statuses, self.members, strict=True):
            for number, message in enumerate(status._messages, start=1):
                values = tuple(status._values.T)
                if self.size > 1 and "{2}" not in message:
                    message, values = (
                        f"In surplus {{2}}: {message}",
                        (*values[:2], np.array(members)),
                    )
                yield Check(status.code != number, message, values)
        if self.width > 1 or any(map(callable, self.generators)):
            yield from _generator_checks(jax.vmap(self.given_generators)(times))
        else:
            yield from _generator_checks(self.given_generators(0.0))
        if self.size > 1 and self.is_rescaled():
            scales = self.map(lambda x: x._claim_scale(times))
            yield Check(
                jnp.abs(scales / scales[0] - 1) < 1e-12,
                "claim_scale differs between the surpluses at t = {0}. Give all the same function, "
                "and put a constant difference into their claims.",
                (times,),
            )


def _timely(surplus: Surplus, times: Array) -> Iterator[Check]:
    if isinstance(surplus.claim_rate, Function):
        rate = surplus.claim_rate(times)
        message = "claim_rate is {0} at t = {1}; it must be finite, and zero or more."
        yield Check(jnp.isfinite(rate) & (rate >= 0), message, (rate, times))
    if surplus.claim_scale is not None:
        scale = surplus.claim_scale(times)
        message = "claim_scale is {0} at t = {1}; it must be finite and above zero."
        yield Check(jnp.isfinite(scale) & (scale > 0), message, (scale, times))


def _generator_checks(matrices: Array) -> Iterator[Check]:
    rows = jnp.arange(matrices.shape[-1])
    yield Check(
        jnp.isfinite(matrices) & ((matrices >= 0) | (rows[:, None] == rows)),
        "generator has {0} in row {1}, column {2}; a switching rate is finite, and zero or more.",
        (matrices, rows[:, None], rows),
    )
    sums = matrices.sum(axis=-1)
    yield Check(
        jnp.abs(sums) <= 1e-9 * jnp.abs(matrices).sum(axis=-1),
        "generator's row {1} sums to {0}; set its diagonal to minus the sum of the other rates.",
        (sums, rows),
    )


def _stacked(states: list[Surplus]) -> Surplus:
    """A number that two fields share in every state stays one, so their jumps move together."""
    stacks: dict[tuple[int, ...], Array] = {}
    return jax.tree.map(lambda *x: stacks.setdefault(tuple(map(id, x)), jnp.stack(x)), *states)
