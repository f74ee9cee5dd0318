"""One policy's history, from one transition to the next.

A stay ends when its integrated hazard reaches an exponential draw. Steps end at every known date
and are as short as a polynomial needs to follow the hazards and payments, so the time of a
transition is not rounded to any grid.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrisk import life
from jaxrisk._core.checks import Check, Status
from jaxrisk._jax.tracers import in_any_member
from jaxrisk.life.internal import TIE, Measure, Timing, intensity_name
from jaxrisk.simulate import _life_terms as terms
from jaxrisk.simulate._life_terms import Now, until, until_multiple

_MAX_STEPS = 100_000
_STEP_ERROR = 1e-6  # In the integrated hazard, and relative to the payments of the whole term.

# The outer nodes all but touch the ends, so that no jump of a function can hide there.
_NODES = np.clip((1 - np.cos(np.linspace(0, np.pi, 6))) / 2, 1e-7, 1 - 1e-7)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_TO_TAIL = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, 5))[-2:]
_POWERS = np.arange(1, 7)


def _integrals(share: Any) -> Any:
    """The weights of the nodes in an integral over this share of a step."""
    return jnp.stack([share ** int(k) / k for k in _POWERS], -1) @ _TO_POWERS


class Path(NamedTuple):
    time: Array
    duration: Array
    state: Array
    regime: Array
    budget: Array  # The hazard that is left of the stay.
    discount: Array
    scale: Array  # On all payments, after conversions.
    value: Array
    unsettled: Array  # For each insurance with a frequency.
    paid_until: Array
    width: Array
    steps: Array
    seen: Array  # The state at each of the times asked for.
    counts: Array
    exit_time: Array
    fault: Array  # The number of the first coefficient that was invalid, from one.
    running: Array


class Contract:
    def __init__(
        self,
        policy: life.Policy,
        basis: life.Basis,
        start: Array,
        premium: Array,
        times: Array,
        curve: life.ReserveCurve | None,
    ) -> None:
        self.policy, self.basis, self.start, self.times = policy, basis, start, times
        self.moves = list(basis.intensities)
        self.sources, self.targets = np.vectorize(basis.states.index)(self.moves).T
        self.curve, signs = curve, policy._factors(premium)
        self.payments = [(flow, signs[name]) for name, flow in policy._flows().items()]
        rates = Timing.CONTINUOUS, Timing.INSTALMENTS
        self.annuities = [(x, sign) for x, sign in self.payments if x.timing in rates]
        self.claims = [(x, sign) for x, sign in self.payments if x.timing is Timing.TRANSITION]
        self.periods = sorted({x.frequency for x, _ in self.claims if x.frequency})
        chain = basis.interest
        random = isinstance(chain, life.MarkovInterest)
        self.switches = chain.generator * (1 - np.eye(len(chain.generator))) if random else None
        self.regime = chain.regime if random else 0

    def history(
        self, state: int, duration: Array, exit_rule: life.Exit | None, key: PRNGKeyArray
    ) -> tuple[Path, Status]:
        (key, first), zero = jax.random.split(key), jnp.zeros(())
        path = Path(
            time=self.start,
            duration=duration,
            state=jnp.asarray(state, int),
            regime=jnp.asarray(self.regime, int),
            budget=jax.random.exponential(first),
            discount=zero + 1,
            scale=zero + 1,
            value=zero,
            unsettled=jnp.zeros(len(self.periods)),
            paid_until=zero - 1,
            width=zero + 1,
            steps=zero,
            seen=jnp.full(self.times.shape, state, jnp.int32),
            counts=jnp.zeros(len(self.moves), jnp.int32),
            exit_time=zero + jnp.inf,
            fault=jnp.zeros((), int),
            running=jnp.array(True),
        )

        def turn(carry: tuple[Path, PRNGKeyArray]) -> tuple[Path, PRNGKeyArray]:
            old, (key, draw) = carry[0], jax.random.split(carry[1])
            return _where(old.running, self._turn(old, exit_rule, draw), old), key

        path, _ = jax.lax.while_loop(lambda x: in_any_member(x[0].running), turn, (path, key))
        place = path.time, self.policy.age + path.time, path.duration
        wrong = "turns negative, is not finite, or is needed outside its table"
        faults = [f"{intensity_name(move)} {wrong}" for move in self.moves]
        faults += ["the interest is not finite", "the size of a payment is not finite"]
        checks = [
            Check(path.fault != k, f"At time {{0}} (age {{1}}) and duration {{2}}, {x}.", place)
            for k, x in enumerate(faults, start=1)
        ]
        message = (
            f"A history reached only time {{0}} in {_MAX_STEPS} steps. Look there for a pole, a "
            "very high intensity, or certain transitions that lead round in a circle."
        )
        return path, Status.of([*checks, Check(path.steps < _MAX_STEPS, message, place)])

    def _now(self, path: Path, elapsed: Any = 0.0, lean: float = 0.0) -> Now:
        """The reserve is read at the time plus `lean`, and on a date it is that just after."""
        time, curve = path.time + elapsed, self.curve
        reserve = None if curve is None else curve._in_state(time + lean, path.regime, path.state)
        return Now(self.policy.age, self.policy.year, time, path.duration + elapsed, reserve)

    def _in(self, state: Array, names: Iterable[str]) -> Array:
        return jnp.asarray([name in names for name in self.basis.states])[state]

    def _horizon(self, path: Path) -> Array:
        """Until when a transition matters."""
        now, end = self._now(path), self.policy.term
        for annuity, _ in self.annuities:
            last = terms.end_of(annuity, self.policy.term, now)
            end = jnp.where(self._in(path.state, annuity.states), jnp.maximum(end, last), end)
        return end

    def _until_date(self, path: Path, horizon: Array) -> Array:
        now, term = self._now(path), self.policy.term
        waits = [until(term, now.time), until(horizon, now.time)]
        for source, intensity in zip(self.sources, self.basis.intensities.values(), strict=True):
            waits.append(
                jnp.where(path.state == source, terms.until_change(intensity, now), jnp.inf)
            )
        for x, _ in self.annuities:
            own = [until(terms.start_of(x), now.time), until(terms.end_of(x, term, now), now.time)]
            own += [until(u, now.duration) for u in (x.waiting, x.max_duration) if u is not None]
            if x.frequency or x.escalation is not None:
                own.append(until_multiple(now.time - terms.start_of(x), x.frequency or 1))
            waits.append(jnp.where(self._in(path.state, x.states), _least(own), jnp.inf))
        for x, _ in self.payments:
            if x.at is not None:
                waits.append(until(x.at, now.time))
        for frequency, owed in zip(self.periods, path.unsettled, strict=True):
            waits.append(jnp.where(owed != 0, until_multiple(now.time, frequency), jnp.inf))
        if isinstance(curve := self.basis.interest, life.SpotCurve | life.ForwardCurve):
            waits.append(until(curve.start + curve.maturities, now.time).min())
        return _least(waits)

    def _pay_dated(self, path: Path) -> Path:
        """The path after what is due at this moment."""
        term, total, fresh = self.policy.term, jnp.zeros(()), path.time > path.paid_until + TIE
        now = self._now(path, lean=TIE)

        def on(date: Array) -> Array:
            return jnp.abs(path.time - date) <= TIE

        for x, sign in self.payments:
            if x.timing is Timing.DATE:
                date = term if x.at is None else x.at
                due, amount = on(date), terms.paid(x, now._replace(time=date))
            elif x.timing is Timing.INSTALMENTS and x.frequency:
                # A size may jump at a date. The barrier keeps a true division.
                origin, frequency = terms.start_of(x), jax.lax.optimization_barrier(x.frequency)
                date = origin + jnp.round((path.time - origin) * frequency) / frequency
                due = on(date) & terms.payable(x, term, now) & ~(x.arrears & on(self.start))
                amount = terms.paid(x, now._replace(time=date)) / frequency
            else:
                continue
            total += jnp.where(due & self._in(path.state, x.states), sign * amount, 0.0)
        periods = np.array(self.periods, float)
        settled = fresh & on(jnp.round(path.time * periods) / periods)
        total = path.scale * total + jnp.sum(jnp.where(settled, path.unsettled, 0.0))
        return path._replace(
            value=path.value + jnp.where(fresh, path.discount * total, 0.0),
            unsettled=jnp.where(settled, 0.0, path.unsettled),
            paid_until=path.time,
        )

    def _coefficients(self, path: Path, width: Array, live: Array) -> tuple[Array, Array, Array]:
        """The hazards, the interest and the rate of payment at each node of a step."""
        now = self._now(path, width * _NODES)
        hazards = jnp.stack([terms.force(x, now) for x in self.basis.intensities.values()], 1)
        hazards = jnp.where(live & (path.state == self.sources), hazards, 0.0)
        rate = jnp.zeros(len(_NODES))
        for x, sign in self.annuities:
            if not x.frequency:
                paid = self._in(path.state, x.states) & terms.payable(x, self.policy.term, now)
                rate += jnp.where(paid, sign * terms.paid(x, now), 0.0)
        return hazards, terms.interest(self.basis.interest, now.time, path.regime), rate

    def _turn(self, old: Path, exit_rule: life.Exit | None, draw: PRNGKeyArray) -> Path:
        """A forced transition; or else the sums due, and then a certain transition or a step."""
        limits = [getattr(x, "duration", jnp.inf) for x in self.basis.intensities.values()]
        limited = (old.state == self.sources) & (old.duration >= jnp.array(limits) - TIE)
        horizon = self._horizon(old)
        forced, live = limited.any() & (old.time <= horizon + TIE), old.time < horizon - TIE
        path = _where(forced, old, self._pay_dated(old))
        ended = ~forced & ~live & jnp.all(path.unsettled == 0)

        width = jnp.minimum(self._until_date(path, horizon), path.width)
        hazards, interest, rate = self._coefficients(path, width, live)
        closed = hazards[0] == jnp.inf
        at_once = forced | closed.any()
        checked = jnp.column_stack([hazards, interest, rate])
        # A hazard that turns infinite within the step only shortens it.
        invalid = jnp.append(~(hazards >= 0).all(0), ~jnp.isfinite(checked[:, -2:]).all(0))
        fault = jnp.where(invalid.any() & ~at_once & ~ended, jnp.argmax(invalid) + 1, 0)
        if self.switches is not None:
            hazards = jnp.hstack([hazards, jnp.tile(self.switches[path.regime], (len(_NODES), 1))])
        rate *= jnp.exp(-width * _integrals(_NODES) @ interest)
        span = jnp.maximum(horizon - self.start, 1.0)
        relative = rate / (span * jnp.abs(rate).max() + 1e-300)
        tails = _TO_TAIL @ jnp.column_stack([hazards, interest, relative])
        excess = jnp.nan_to_num(width * jnp.abs(tails).max() / _STEP_ERROR, nan=1e30)
        stalled = (path.time + width == path.time) & (path.duration + width == path.duration)
        stepped = ~at_once & ~ended & ((excess <= 1) | stalled)

        total = width * hazards.sum(1)
        jumps = stepped & (_integrals(1.0) @ total > path.budget)
        share = jnp.where(jumps, _reaches(total, path.budget), 1.0)
        weights, elapsed = _integrals(share), jnp.where(stepped, share * width, 0.0)
        moved = path._replace(
            time=path.time + elapsed,
            duration=path.duration + elapsed,
            budget=path.budget - weights @ total,
            value=path.value + path.discount * path.scale * width * (weights @ rate),
            discount=path.discount * jnp.exp(-width * (weights @ interest)),
        )
        path = _where(stepped, moved, path)

        choice, budget = jax.random.uniform(draw, (2,))
        chances = jnp.maximum(jnp.stack([share**k for k in range(6)]) @ _TO_POWERS @ hazards, 0.0)
        flags = jnp.pad(jnp.where(forced, limited, closed), (0, len(chances) - len(closed)))
        chances = jnp.cumsum(jnp.where(at_once, flags, chances))
        chosen, happens = jnp.argmax(chances > choice * chances[-1]), at_once | jumps
        path = self._watch(path, exit_rule)
        path = _where(happens & (chosen < len(self.moves)), self._move(path, chosen, forced), path)
        path = self._watch(path, exit_rule)

        factor = jnp.clip(0.8 * excess ** (-1 / 5), 0.01, 5.0)
        proposal = jnp.where(stepped & (factor > 1), jnp.maximum(width * factor, path.width), 0.0)
        proposal = jnp.where(at_once, path.width, jnp.maximum(proposal, width * factor))
        fault = jnp.where((fault == 0) & ~jnp.isfinite(path.value), len(self.moves) + 2, fault)
        switched = happens & (chosen >= len(self.moves))
        return path._replace(
            regime=jnp.where(switched, chosen - len(self.moves), path.regime),
            budget=jnp.where(happens, -jnp.log1p(-budget), path.budget),
            width=jnp.clip(proposal, 1e-290, 1.0),
            steps=path.steps + 1,
            fault=fault,
            running=~ended & (fault == 0) & (path.steps < _MAX_STEPS),
        )

    def _move(self, path: Path, chosen: Array, forced: Array) -> Path:
        """A forced move comes before all else at its moment, and any other after."""
        now, moment = self._now(path, lean=TIE), path.time + jnp.where(forced, -TIE, TIE)
        value, unsettled, scale = path.value, path.unsettled, path.scale
        for x, sign in self.claims:
            covered = jnp.asarray([move in x.transitions(self.moves) for move in self.moves])
            during = (moment >= terms.start_of(x)) & (
                moment < terms.end_of(x, self.policy.term, now)
            )
            size = terms.paid(x, now._replace(time=moment))
            amount = jnp.where(covered[chosen] & during, path.scale * sign * size, 0.0)
            if x.measure is Measure.FACTOR:
                scale *= jnp.where(covered[chosen] & during, size, 1.0)
            elif x.frequency:
                unsettled = unsettled.at[self.periods.index(x.frequency)].add(amount)
            else:
                value += path.discount * amount
        state, counted = jnp.asarray(self.targets)[chosen], moment < self.policy.term
        return path._replace(
            state=state,
            duration=jnp.zeros(()),
            value=value,
            scale=scale,
            unsettled=unsettled,
            seen=jnp.where(self.times > moment, state, path.seen).astype(jnp.int32),
            counts=path.counts + (counted & (jnp.arange(len(self.moves)) == chosen)),
        )

    def _watch(self, path: Path, rule: life.Exit | None) -> Path:
        if rule is None:
            return path
        found = jnp.where(self._in(path.state, rule._inside(self.basis)), jnp.inf, path.time)
        for state, limit in rule.durations.items():
            over = path.duration - limit.duration
            reached = self._in(path.state, [state]) & (over >= -TIE)
            found = jnp.where(reached, jnp.maximum(path.time - over, self.start), found)
        found = jnp.where(found <= self.policy.term + TIE, found, jnp.inf)
        return path._replace(exit_time=jnp.minimum(path.exit_time, found))


def _reaches(hazard: Array, budget: Array) -> Array:
    """The share of the step at which the integrated hazard is the budget."""
    powers = (_TO_POWERS @ hazard / _POWERS)[::-1]

    def halve(k: Array, share: Array) -> Array:
        over = share * jnp.polyval(powers, share, unroll=6) > budget
        return share + jnp.where(over, -0.25, 0.25) * 0.5**k

    return jax.lax.fori_loop(0, 30, halve, jnp.full((), 0.5), unroll=3)


def _least(values: Iterable[Any]) -> Array:
    return functools.reduce(jnp.minimum, values)


def _where(condition: Array, yes: Path, no: Path) -> Path:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)
