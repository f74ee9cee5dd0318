"""The reserves of a policy as a function of time, and the factor of a paid-up policy."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float, divide, require_count
from jaxrisk._core.checks import Check, Status, checked, finite
from jaxrisk._core.names import require_known
from jaxrisk._core.undefined import undefined_derivative
from jaxrisk._jax.jacobians import Attempt, with_jacobian
from jaxrisk._jax.loops import Mode
from jaxrisk._numerics.time.radau import DEGREE
from jaxrisk.life._arguments import as_tolerance
from jaxrisk.life._equations.kolmogorov import Solved
from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._equations.terms import Terms
from jaxrisk.life._equations.thiele import Reserves
from jaxrisk.life._methods.markov import Ending, all_hold, input_checks, without_closing
from jaxrisk.life._methods.plain import reserves
from jaxrisk.life._methods.plain.dates import Settings
from jaxrisk.life._methods.plain.dense_output import Pieces
from jaxrisk.life._methods.plain.interval import Integrator
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.calendars import TIE, Listed, ceil, floor
from jaxrisk.life._model.durations import has_duration, parts_of_kind
from jaxrisk.life._model.flows import Measure, Timing
from jaxrisk.life._model.intensities import ByReserve
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.timeline import BEFORE_BIRTHDAYS, Moment

_YEARS, _SPARE = (
    100,
    192,
)  # A curve has room for the dates of so many years, and so many steps more.


class ReserveCurve(eqx.Module):
    """What `reserve_curve` gives. Call it as `curve(t, state=None)`.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(age=40, term=20, state="alive", benefits=[life.Annuity("alive", 1)])
    >>> print(life.reserve_curve(policy, basis)([0.0, 10.0, 20.0]).round(4))
    [12.6424  7.8694  0.    ]
    """

    # Each polynomial has axes for the regime of the interest and the state. Its last axis parts the
    # payments that count on their date from any in arrears.
    _pieces: Pieces
    _states: tuple[str, ...] = eqx.field(static=True)
    _living: tuple[str, ...] = eqx.field(static=True)
    _state: str = eqx.field(static=True)
    _regime: int = eqx.field(static=True)

    def __call__(self, t: Any, state: str | None = None) -> Float[Array, "..."]:
        """The reserve at `t`, as `reserve` gives it: zero after the term, and NaN before issue.

        Args:
            t: The years since issue, in any shape.
            state: By default the state at issue.
        """
        state = self._state if state is None else state
        require_known(state, self._states, "state")
        t = as_float(t, "t")
        if state not in self._living:
            return jnp.zeros_like(t)
        found = jnp.vectorize(self._at)(t, self._regime, self._living.index(state))
        return jnp.where(t >= -10 * TIE, found, jnp.nan)

    def _at(self, t: Array, regime: Any, place: Any, is_after: bool = False) -> Array:
        def side(number: int) -> Array:
            time = t + (reserves.ON_A_DATE if number or is_after else -reserves.ON_A_DATE)
            return self._pieces.value(self._pieces.place(time), time, regime, place, number)

        return functools.reduce(jnp.add, map(side, range(self._pieces.powers.shape[-1])))

    def _in_state(self, t: Array, regime: Array, state: Array) -> Array:
        """Just after `t`, in the state at a place in the basis."""
        places = jnp.array(
            [self._living.index(x) if x in self._living else -1 for x in self._states]
        )
        found = jnp.vectorize(functools.partial(self._at, is_after=True))(t, regime, places[state])
        return jnp.where(places[state] < 0, 0.0, found)

    def _reader(self, terms: Terms) -> Solved:
        """For a forward solve, in which each piece becomes an interval of its own."""
        timeline, pieces = terms.schedule.timeline, self._pieces
        edges = timeline.add(Listed(pieces.lows[::-1], timeline.start), BEFORE_BIRTHDAYS)
        timeline.follows_functions = True
        regimes = terms.regimes or [self._regime]
        places = {terms.named(x, r): (r, i) for i, x in enumerate(self._living) for r in regimes}

        def read(now: Moment, state: str, is_after: bool) -> Array:
            if state not in places:
                return jnp.zeros(())
            if is_after:
                return self._at(now.time, *places[state], is_after=True)
            place = len(pieces.lows) - now.marks[edges]
            return pieces.bounded(place, now.time, *places[state]).sum()

        return read


def reserve_curve(
    policy: Policy,
    basis: Basis,
    premium: ArrayLike = 1.0,
    *,
    tolerance: ArrayLike | None = None,
    steps: int | None = None,
) -> ReserveCurve:
    """The reserves at all times and in all states, from one solve of Thiele's equation.

    The curve is a pytree, and is differentiable in its policy and basis. It may stand in the
    payments of another policy, which gives two bases: here a surrender value on a technical basis.

    Args:
        policy: The contract. It must not depend on duration.
        basis: Its intensities and interest, which are needed from issue on.
        premium: The factor on the premiums.
        tolerance: As for `reserve`.
        steps: The room for the solver's steps. The default holds the dates of a hundred years.
            Raise it if asked to, and lower it to save memory in a large batch.

    >>> from jaxrisk import life
    >>> technical = life.Basis({("alive", "dead"): 0.02}, life.Interest(force=0.01))
    >>> moves = {("alive", "dead"): 0.02, ("alive", "gone"): 0.1}
    >>> market = life.Basis(moves, life.Interest(force=0.03))
    >>> def contract(*more):
    ...     return life.Policy(
    ...         age=40, term=10, state="alive", benefits=[life.Endowment("alive", 100), *more]
    ...     )
    >>> curve = life.reserve_curve(contract(), technical)
    >>> surrender = life.Insurance("alive", "gone", lambda t: 0.9 * curve(t))
    >>> print(f"{life.reserve(contract(surrender), market):.4f}")
    61.1396
    """
    tolerance = as_tolerance(tolerance, policy, basis)
    if has_duration(policy, basis):
        raise ValueError("A curve is solved only for a model without duration. Use life.reserve.")
    room = None if steps is None else require_count(steps, "steps", 2)
    curve = _checked_curve(policy, basis, as_float(premium, "premium"), tolerance, room)
    return with_moving_dates(curve, policy)


@checked
def _checked_curve(
    policy: Policy, basis: Basis, premium: Array, tolerance: Array, room: int | None
) -> tuple[ReserveCurve, Status]:
    curve, checks = solve_curve(
        policy, basis, jnp.zeros(()), premium, tolerance, room, "Raise steps="
    )
    return curve, Status.of(checks)


def solved_reserves(
    policy: Policy, basis: Basis, t: Array, premium: Array, tolerance: Array
) -> tuple[ReserveCurve | None, list[Check]]:
    """The curve from `t` on, if any payment or intensity depends on the reserve."""
    is_shared = any(x.measure is Measure.SHARE for x in policy._flows().values())
    if not (is_shared or parts_of_kind((policy, basis), ByReserve)):
        return None, []
    if has_duration(policy, basis):
        raise ValueError(
            "With duration, what depends on the reserve is solved only for reserves and cash "
            "flows, and only as a ReserveRefund or a ReserveFee."
        )
    input_checks(policy, basis, t, tolerance)  # Raises for a mistake in the model's structure.
    room = 4 * _room(Terms(Schedule(policy, t), basis))
    curve, checks = solve_curve(policy, basis, t, premium, tolerance, room, "Raise tolerance=")
    return with_moving_dates(curve, policy), checks


def _room(terms: Terms) -> int:
    return _SPARE + int(1.25 * terms.schedule.timeline.most_dates(_YEARS))


def solve_curve(
    policy: Policy,
    basis: Basis,
    t: Array,
    premium: Array,
    tolerance: Array,
    room: int | None,
    remedy: str,
) -> tuple[ReserveCurve, list[Check]]:
    checks = [finite("premium", premium), *input_checks(policy, basis, t, tolerance)]
    terms = Terms(Schedule(policy, t), basis)
    room = room or _room(terms)
    attempt = functools.partial(_attempt, room)

    def quick(is_wide: bool, _: bool) -> Attempt | None:
        return functools.partial(attempt, Integrator(may_be_stiff=False)) if is_wide else None

    general = functools.partial(attempt, Integrator())
    inputs = policy, basis, t, premium, tolerance, all_hold(checks)
    outputs = room * (DEGREE + 1) * len(terms.states)
    parts, notes = with_jacobian(
        general, *inputs, outputs=outputs, effort=policy.term - t, quick=quick
    )
    checks += notes.ending.checks(policy.age, tolerance)
    message = f"The curve of the reserves needs {{0}} steps, but has room for {room}. {remedy}."
    checks.append(Check(notes.used <= room, message, (notes.used,)))
    regime = terms.chain.regime if terms.chain else 0
    pieces = Pieces._make([notes.lows, *parts, notes.lows[0]])
    return ReserveCurve(pieces, basis.states, tuple(terms.states), policy.state, regime), checks


class _Notes(NamedTuple):
    ending: Ending
    lows: Array
    used: Array
    retry: Array


def _attempt(room: int, integrator: Integrator, mode: Mode, wanted: Array, *inputs: Any) -> Any:
    policy, basis, t, premium, tolerance, is_valid = inputs
    terms = Terms(Schedule(policy, t), basis, by_regime=True)
    equation = Reserves(terms, premium)

    def reading(V: dict[str, Array]) -> Array:
        values = jnp.stack([equation.reserve(V[j]) for j in terms.states], -1)
        return values.reshape(*values.shape[:-1], -1, len(terms.regimes) or 1).swapaxes(-1, -2)

    settings = Settings(tolerance, integrator, mode, wanted & is_valid)
    pieces, end, jumps = reserves.curve(equation, reading, room, settings)
    powers = without_closing(equation, reserves.unless_it_jumps(jumps, inputs, pieces.powers))
    ending = Ending.of(equation, end, {"the policy": reading(end.y)}, tolerance, "thiele")
    notes = _Notes(ending, pieces.lows, end.seen, ending.retry & is_valid)
    return (pieces.starts, pieces.widths, powers), notes


def with_moving_dates(curve: ReserveCurve, policy: Policy) -> ReserveCurve:
    """Only an edge at which the reserve jumps needs a derivative: that of the payment's date."""
    lows = jax.lax.stop_gradient(curve._pieces.lows)
    moves, owners, origins = [], [], []
    for flow in policy._flows().values():
        if flow.timing is Timing.DATE:
            origin = policy.term if flow.at is None else flow.at
            elapsed = lows - origin
        elif flow.timing is Timing.INSTALMENTS and flow.frequency:
            origin = jnp.zeros(()) if flow.start is None else flow.start
            length = (
                policy.term if flow.stop is None else jnp.minimum(flow.stop, policy.term)
            ) - origin
            last = (
                floor(length, flow.frequency) if flow.arrears else ceil(length, flow.frequency) - 1
            )
            periods = jnp.clip(jnp.round((lows - origin) * flow.frequency), flow.arrears, last)
            elapsed = lows - origin - periods / flow.frequency
        else:
            continue
        owners.append((jnp.abs(elapsed) <= TIE) & (lows > TIE))
        moves.append(jnp.where(owners[-1], origin - jax.lax.stop_gradient(origin), 0.0))
        origins.append(origin)
    if moves:
        count = sum(owners, jnp.zeros(()))
        mean = divide(sum(moves, jnp.zeros(())), count)
        # Two jumps on one date have a derivative only while they move together.
        apart = [jnp.where(x, move - mean, 0.0) for x, move in zip(owners, moves, strict=True)]
        lows += mean + undefined_derivative(True, jnp.where(count > 1, jnp.stack(apart), 0.0))
    return eqx.tree_at(lambda x: x._pieces.lows, curve, lows)


class _FreePolicyFactor(eqx.Module):
    _reserve: ReserveCurve
    _benefits: ReserveCurve
    _state: str | None = eqx.field(static=True)

    def __call__(self, t: Any) -> Array:
        share = divide(self._reserve(t, self._state), self._benefits(t, self._state), 1.0)
        return jnp.maximum(share, 0.0)


def free_policy_factor(
    policy: Policy, basis: Basis, premium: ArrayLike = 1.0, state: str | None = None
) -> Any:
    """The share of its benefits that a policy keeps if its premiums stop, as a function of time.

    It is the reserve over the value of the benefits and expenses alone, and is at least zero. So
    the conversion costs nothing on this basis. Give it to a `Conversion`.

    Args:
        policy: The contract without the option.
        basis: The technical basis.
        premium: The factor on the premiums.
        state: The state whose reserves are compared, by default that at issue.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.0}, life.Interest(force=0.0))
    >>> policy = life.Policy(
    ...     age=40, term=10, state="alive",
    ...     benefits=[life.Endowment("alive", 100)], premiums=[life.Annuity("alive", 10)],
    ... )
    >>> print(f"{life.free_policy_factor(policy, basis)(4.0):.3f}")
    0.400
    """
    curve = reserve_curve(policy, basis, premium)
    if state is not None:
        require_known(state, basis.states, "state")
    return _FreePolicyFactor(curve, reserve_curve(policy, basis, 0.0), state)
