"""Simulated histories of a policy, and estimates from them."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxrisk import life
from jaxrisk._core.arrays import as_float, require_count, require_scalar
from jaxrisk._core.checks import Check, Status, finite
from jaxrisk.life.internal import (
    TIE,
    Insured,
    Transition,
    duration_check,
    model_checks,
    place_of,
    solved_reserves,
)
from jaxrisk.simulate._life_path import Contract
from jaxrisk.simulate._sampling import (
    CHUNK_PATHS,
    MOST_DRAWS,
    Estimate,
    Seed,
    as_key,
    each_path,
    simulated,
)
from jaxrisk.simulate._statistics import mean, share_up_to, upper_tail

_SAME = 1e-9  # Values closer than this share of the largest are one atom.


class Histories(eqx.Module):
    """Independent histories of one policy. The methods estimate those of `life.present_value`.

    Attributes:
        present_values: One for each history, which is the first axis of every array.
        state_indices: The state at each time in `at`, as a place in `states`.
        counts: The number of each transition within the term.
        exit_times: When the `exit_rule` was first met, or infinity if not within the term.
        states: Those of the basis.

    >>> from jaxrisk import life, simulate
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(age=40, term=20, state="alive", benefits=[life.Annuity("alive", 1)])
    >>> found = simulate.histories(policy, basis, seed=0, paths=10_000)
    >>> print(found.states, f"{found.counts['alive', 'dead'].mean():.2f}")  # 1 - exp(-0.4) = 0.330.
    ('alive', 'dead') 0.33
    """

    present_values: Float[Array, " path"]
    state_indices: Int[Array, "path *time"]
    counts: dict[Transition, Int[Array, " path"]]
    exit_times: Float[Array, " path"]
    states: tuple[str, ...] = eqx.field(static=True)

    def mean(self) -> Estimate:
        """E V, for the present value V."""
        return mean(self.present_values, self.present_values)

    def variance(self) -> Estimate:
        """E (V - E V)²."""
        return self.central_moment(2)

    def moment(self, k: int) -> Estimate:
        """E V^k."""
        return mean(self.present_values ** require_count(k, "k", 0), self.present_values)

    def central_moment(self, k: int) -> Estimate:
        """E (V - E V)^k. The standard error allows for the mean's being estimated too."""
        k, centred = require_count(k, "k", 0), self.present_values - self.present_values.mean()
        terms = centred**k - k * jnp.mean(centred ** max(k - 1, 0)) * centred
        return mean(terms, self.present_values)

    def cdf(self, x: Any) -> Estimate:
        """P(V <= x), shaped like `x`."""
        rounding = _SAME * jnp.abs(self.present_values).max()
        return share_up_to(self.present_values, as_float(x, "x") + rounding)

    def quantile(self, p: Any) -> Estimate:
        """The least x with P(V <= x) >= p, shaped like `p`.

        Its standard error is half the distance between the quantiles at p ± one of p's.
        """
        return upper_tail(self.present_values, as_float(p, "p"))[0]

    def tail_expectation(self, p: Any) -> Estimate:
        """q + E max(V - q, 0) / (1 - p) for the quantile q, shaped like `p`."""
        return upper_tail(self.present_values, as_float(p, "p"))[1]

    def probabilities(self) -> dict[str, Estimate]:
        """Of each state, shaped like `at`."""
        return {
            name: mean(self.state_indices == k, self.present_values)
            for k, name in enumerate(self.states)
        }

    def exit_cdf(self, at: Any) -> Estimate:
        """The probability that the `exit_rule` is met by time `at`, and within the term."""
        return share_up_to(self.exit_times, jnp.minimum(as_float(at, "at") + TIE, 1e300))


def histories(
    policy: life.Policy,
    basis: life.Basis,
    t: ArrayLike = 0.0,
    state: str | None = None,
    duration: ArrayLike = 0.0,
    premium: ArrayLike = 1.0,
    *,
    seed: Seed,
    paths: int = 100_000,
    at: Any = (),
    exit_rule: life.Exit | None = None,
    chunk_size: int | None = None,
) -> Histories:
    """Simulates a policy from time `t`. The first arguments are those of `life.reserve`.

    The state is recorded at the times `at`. An `exit_rule` is only watched; to end the contract
    there, simulate what its `apply` gives. `chunk_size` histories, by default 2,048, are followed
    at once, which changes no result. What depends on the reserve reads the solved one.
    Derivatives are NaN; take them from the solvers.

    >>> from jaxrisk import life, simulate
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(age=40, term=20, state="alive", benefits=[life.Annuity("alive", 1)])
    >>> found = simulate.histories(policy, basis, seed=0, paths=10_000).mean()  # Exactly 12.642.
    >>> print(f"{found.value:.1f} ± {found.standard_error:.2f}")
    12.7 ± 0.04
    """
    place = place_of(state, policy, basis)
    if not isinstance(exit_rule, life.Exit | None):
        raise ValueError(f"exit_rule is {exit_rule!r}; give a life.Exit.")
    given = {"t": t, "duration": duration, "premium": premium, "at": at}
    numbers = [as_float(x, name) for name, x in given.items()]
    chunk_size = CHUNK_PATHS if chunk_size is None else chunk_size
    sizes = require_count(paths, "paths", 2, MOST_DRAWS), require_count(chunk_size, "chunk_size")
    return simulated(_simulate, policy, basis, place, *numbers, exit_rule, as_key(seed), *sizes)


def _simulate(
    policy: life.Policy,
    basis: life.Basis,
    place: int,
    t: Array,
    duration: Array,
    premium: Array,
    at: Array,
    exit_rule: life.Exit | None,
    key: PRNGKeyArray,
    count: int,
    chunk_size: int,
) -> tuple[Histories, Status]:
    require_scalar(duration, "duration")
    checks = [finite("t", t), finite("premium", premium), duration_check(duration)]
    checks += model_checks(policy, basis, t, jnp.ones(()), place)
    message = "at has {0}; give times from t, {1}, to the term, {2}."
    inside = (at >= t - TIE) & (at <= policy.term + TIE)
    checks.append(Check(inside, message, (at, t, policy.term)))
    for name, limit in exit_rule.durations.items() if exit_rule else ():
        checks += limit._checks(f"the exit from {name}", Insured(policy.age, None, t, policy.term))
    curve, solved = solved_reserves(policy, basis, t, premium, jnp.asarray(1e-7))
    checks += solved
    # Bad input starts every history past its end.
    start = jnp.where(Status.of(checks).ok, t, jnp.nan)
    contract = Contract(policy, basis, start, premium, at, curve)
    history = functools.partial(contract.history, place, duration, exit_rule)

    def chunk(indices: Array) -> tuple[tuple[Array, ...], Status]:
        path, status = each_path(history, key, indices, count)
        return (path.value, path.seen, path.counts, path.exit_time), status

    size = min(chunk_size, count)
    found, statuses = jax.lax.map(chunk, jnp.arange(count + -count % size).reshape(-1, size))
    values, states, counts, exits = (jax.lax.collapse(x, 0, 2)[:count] for x in found)
    checks += jax.tree.map(lambda x: x[jnp.argmin(statuses.ok)], statuses).checks()
    by_move = dict(zip(basis.intensities, counts.T, strict=True))
    return Histories(values, states, by_move, exits, basis.states), Status.of(checks)
