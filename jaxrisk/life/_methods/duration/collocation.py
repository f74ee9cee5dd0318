"""The values on entering each state, which solve a system of Volterra equations.

They are found by collocation at Gauss nodes, a panel at a time from the end backward. Each node
needs one line of `sojourns`, and each panel one small linear solve. Errors travel through the same
equations as the values. Call `solve` inside `jacobians.by_forward_mode`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from jaxrisk._core.arrays import divide
from jaxrisk._jax.tangents import is_differentiated, largest_over_tangents
from jaxrisk._numerics.dense import linear_solve
from jaxrisk._numerics.polynomials import gauss, values_to_legendre
from jaxrisk.life._methods.duration.dates import GAP
from jaxrisk.life._methods.duration.sojourns import SLIVER, Line, Mesh, Origin, follow
from jaxrisk.life._methods.duration.terms import Renewal
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.timeline import nudged

SMALL = 1e-4  # Values are of order one. Below this, their error is absolute.

_ATTEMPTS = 4
_FINEST = 1e-13
_LINE_SHARE = 0.02  # Of a panel's allowance, for each step of its lines.
_USUAL = 0.05  # The size that steers the mesh while a value is still smaller.


class Questions(NamedTuple):
    """The points at which values are wanted."""

    unknown: Int[Array, " question"]
    time: Float[Array, " question"]
    duration: Float[Array, " question"]
    wanted: Bool[Array, " question"]


class Answers(NamedTuple):
    values: Float[Array, "question column period"]
    errors: Float[Array, "question column"]
    finished: Array
    rough: Array  # There is a jump on no edge, whose movement the derivatives would miss.
    fault: Array  # As in `Rates`, or `STUCK`.
    fault_time: Array
    fault_duration: Array


class _Sweep(NamedTuple):
    mesh: Mesh
    breaks: Bool[Array, " panel"]  # The edge is there for a break, and not for accuracy.
    scales: Float[Array, "panel column"]  # The largest value from each edge on.
    panel: Array
    piece: Array
    dated: Array
    width: Array
    first_widths: Float[Array, " line"]
    answered: Array
    turns: Array
    answers: Answers


def solve(
    equation: Renewal,
    questions: Questions,
    entered: Bool[Array, " unknown"],
    *,
    tolerance: Array,
    degree: int,
    chained: bool,
) -> Answers:
    """Sweeps, with a finer mesh each time, until each error is within the tolerance.

    Only a state that can be `entered` needs values on entry, and so rates for those ages.
    `chained` says that a forced move leads to a state with a value, whose breaks it hands on.
    """
    moving = _part_edges(equation)
    periods = equation.periods(jnp.zeros((), int))[0].size
    shape = questions.time.size, equation.columns
    zero, no = jnp.zeros(()), jnp.array(False)
    blank = Answers(
        jnp.zeros((*shape, periods)), jnp.zeros(shape), no, no, zero.astype(int), zero, zero
    )

    def attempt(carry: tuple[Answers, Array, Array]) -> tuple[Answers, Array, Array]:
        _, accuracy, count = carry
        found = _sweep(equation, questions, entered, blank, accuracy, degree, chained, moving)
        excess = excesses(equation, found, tolerance).max(0)
        finer = jnp.maximum(accuracy * jnp.clip(0.3 / excess, 1e-4, 1), _FINEST)
        again = found.finished & (excess.max() > 1) & jnp.any(finer < accuracy)
        return found, finer, jnp.where(again, count + 1, _ATTEMPTS)

    accuracy = jnp.full(equation.columns, jnp.clip(stop_gradient(tolerance), _FINEST, 1e-3))
    first = blank, accuracy, jnp.where(equation.agenda.complete, 0, _ATTEMPTS)
    return jax.lax.while_loop(lambda carry: carry[2] < _ATTEMPTS, attempt, first)[0]


def excesses(equation: Renewal, found: Answers, tolerance: Array) -> Array:
    """Each error over what the tolerance allows it."""
    sizes = equation.sizes(stop_gradient(found.values))
    return stop_gradient(found.errors / (tolerance * (sizes + SMALL)))


def _part_edges(equation: Renewal) -> Array:
    """Moves durations off their ties with each other and with dates, if any is differentiated."""
    everything = equation.agenda.dates, [x.durations for x in equation.edges], equation.limits
    moving, count = is_differentiated(everything), 0

    def parted(durations: Array, lean: Array | float) -> Array:
        nonlocal count
        first, count = count + 1, count + durations.size
        # Multiples of the golden ratio tie neither with each other nor with whole gaps.
        gaps = 6 + 3 * (np.arange(first, count + 1) * (5**0.5 - 1) / 2 % 1)
        return durations + moving * lean * GAP * gaps

    equation.edges = [x._replace(durations=parted(x.durations, x.lean)) for x in equation.edges]
    if equation.limits is not None:
        equation.limits = parted(equation.limits, -1.0)
    return moving > 0


class _Breaks:
    """Finds the latest time before a panel's end at which the values may not be smooth."""

    def __init__(self, equation: Renewal, chained: bool, moving: Array) -> None:
        self.agenda, self.moving = equation.agenda, moving
        self.limits = equation.limits if chained else None
        groups = [(x.durations, x.dates) for x in equation.edges]
        if equation.limits is not None:
            groups.append((equation.limits, jnp.array(True)))
        pieces = jnp.arange(self.agenda.dates.size)
        # A group that never applies keeps the arrays from being empty.
        groups.append((jnp.full(1, jnp.inf), jnp.array(False)))
        self.durations = jnp.concatenate([durations for durations, _ in groups])
        self.group = np.repeat(np.arange(len(groups)), [x.size for x, _ in groups])
        listed = [jnp.where(x & (pieces < self.agenda.length), pieces, -1) for _, x in groups]
        self.latest = jnp.pad(
            jax.lax.cummax(jnp.stack(listed), 1), ((0, 0), (1, 0)), constant_values=-1
        )

    def before(self, sweep: _Sweep) -> tuple[Array, Array]:
        """That time, and whether it begins the piece."""
        dates, apart = self.agenda.dates, jnp.where(self.moving, GAP / 100, TIE)
        end = sweep.mesh.edges[sweep.panel] - apart
        earlier = jnp.searchsorted(*stop_gradient((dates, end + self.durations)))
        piece = self.latest[self.group, earlier]
        echoes = jnp.where(piece >= 0, dates[piece] - self.durations, -jnp.inf)
        if self.limits is not None:
            handed = sweep.mesh.edges[:, None] - self.limits
            handed = jnp.where(sweep.breaks[:, None] & (handed < end), handed, -jnp.inf)
            echoes = jnp.append(echoes, handed)
        echo = echoes[jnp.argmax(echoes)]
        date = jnp.where(sweep.piece > 0, dates[sweep.piece - 1], self.agenda.start)
        begins = echo <= date + apart
        return jnp.where(begins, date, echo), begins


def _sweep(
    equation: Renewal,
    questions: Questions,
    entered: Array,
    blank: Answers,
    accuracy: Array,
    degree: int,
    chained: bool,
    moving: Array,
) -> Answers:
    """Each step tries a panel or, once the start is reached, answers a batch of questions."""
    agenda, breaks = equation.agenda, _Breaks(equation, chained, moving)
    capacity, unknowns = agenda.dates.size, equation.states * equation.layers
    lines, end = degree * unknowns, agenda.dates[agenda.length - 1]
    span = stop_gradient(jnp.maximum(end - agenda.start, SLIVER))

    def step(old: _Sweep) -> _Sweep:
        asking, right = old.piece < 0, old.mesh.edges[old.panel]
        boundary, begins = breaks.before(old)
        parts = stop_gradient(jnp.maximum(jnp.ceil((right - boundary) / old.width - 0.05), 1))
        left = jnp.where(parts == 1, boundary, right - (right - boundary) / parts)
        size = stop_gradient(right - left)
        mesh = old.mesh._replace(
            edges=old.mesh.edges.at[old.panel + 1].set(left),
            pieces=old.mesh.pieces.at[old.panel].set(old.piece),
            dated=old.mesh.dated.at[old.panel].set(old.dated),
        )
        nodes = Origin(
            unknown=jnp.arange(lines) % unknowns,
            time=left + (right - left) * np.repeat(gauss(degree)[0], unknowns),
            duration=jnp.zeros(lines),
            panel=jnp.full(lines, old.panel),
            asked=jnp.full(lines, False),
            # Only a forced move can land in a panel of no width.
            wanted=jnp.tile(entered, degree) & ((size > 0) | chained),
            width=old.first_widths,
        )
        batch = old.answered + jnp.arange(lines)
        asked = _origins(questions, batch, mesh, old.panel, span)
        origins = jax.tree.map(lambda a, b: jnp.where(asking, a, b), asked, nodes)
        scale = old.scales[old.panel]
        share = _LINE_SHARE * accuracy
        found = follow(equation, mesh, origins, share * (scale + _USUAL), share.min())

        rough = old.answers.rough | found.rough.any()
        values, scale, excess = _collocate(
            found._replace(rough=rough), mesh, old.panel, scale, accuracy
        )
        # A narrow panel matters little, but a caller's stay may end in it: the errors will tell.
        excess *= jnp.minimum(1, 30 * size / span)
        failed = jnp.any(found.fault != 0)
        accepted = ~asking & ~failed & ((excess <= 1) | (size < SLIVER))
        factor = jnp.clip(0.8 * jnp.exp(-jnp.log(excess) / (degree - 2)), 0.25, 4.0)
        width = size * jnp.where(jnp.isnan(factor), 0.25, factor)
        width = jnp.where(accepted & (parts == 1), jnp.maximum(width, old.width), width)
        crossed, panel = accepted & (parts == 1) & begins, old.panel + accepted

        errors = found.gained[..., -1] + found.drift[:, None] * old.scales[asked.panel + 1]
        rows = jnp.where(asking, batch, questions.time.size)
        worst = jnp.argmax(found.fault != 0)
        first = stop_gradient(found.first_width)
        answers = Answers(
            values=old.answers.values.at[rows].set(found.gained[..., :-1], mode="drop"),
            errors=old.answers.errors.at[rows].set(stop_gradient(jnp.abs(errors)), mode="drop"),
            finished=asking & ~failed & (batch[-1] + 1 >= questions.time.size),
            rough=rough,
            fault=found.fault[worst],
            fault_time=stop_gradient(origins.time - origins.duration + found.duration)[worst],
            fault_duration=stop_gradient(found.duration)[worst],
        )
        return _Sweep(
            mesh=mesh._replace(
                values=mesh.values.at[old.panel].set(jnp.where(accepted, values, 0))
            ),
            breaks=old.breaks.at[old.panel + 1].set(accepted & (parts == 1)),
            scales=old.scales.at[old.panel + 1].set(scale),
            panel=panel,
            piece=old.piece - crossed,
            dated=crossed | (old.dated & ~accepted),
            width=jnp.minimum(width, span / 3),
            first_widths=jnp.minimum(first * jnp.where(size > SLIVER, 1.5, 1.0), span / 4),
            answered=old.answered + jnp.where(asking, lines, 0),
            turns=old.turns + ~asking,
            answers=answers,
        )

    def unfinished(sweep: _Sweep) -> Array:
        room = (sweep.panel < capacity - 1) & (sweep.turns < 3 * capacity)
        # The cost grows with the square of the panels, so a hopeless sweep is given up early.
        covered = (end - sweep.mesh.edges[sweep.panel]) / span
        room &= sweep.panel < capacity * (0.1 + covered)
        return room & ~sweep.answers.finished & (sweep.answers.fault == 0)

    zero, flags = jnp.zeros((), int), jnp.zeros(capacity, bool)
    shape = capacity, degree, unknowns, equation.columns, blank.values.shape[-1] + 1
    first = _Sweep(
        mesh=Mesh(jnp.full(capacity, end), jnp.zeros(capacity, int), flags, jnp.zeros(shape)),
        breaks=flags.at[0].set(True),
        scales=jnp.zeros((capacity, equation.columns)),
        panel=zero,
        piece=agenda.length - 1,
        dated=jnp.array(True),
        width=span / 8,
        first_widths=jnp.full(lines, span / 8),
        answered=zero,
        turns=zero,
        answers=blank,
    )
    return jax.lax.while_loop(unfinished, step, first).answers


def _origins(questions: Questions, batch: Array, mesh: Mesh, panels: Array, span: Array) -> Origin:
    """A question at a date starts just before it."""
    unknown, time, duration, wanted = (x.at[batch].get(mode="clip") for x in questions)
    ends = jnp.where(jnp.arange(mesh.edges.size) < panels, -stop_gradient(mesh.edges), jnp.inf)
    panel = jnp.maximum(jnp.searchsorted(ends, stop_gradient(TIE - time), side="right") - 1, 0)
    time = nudged(time, jnp.minimum(time, mesh.edges[panel]))
    wanted &= batch < questions.time.size
    asked, width = jnp.full(batch.size, True), jnp.full(batch.size, span / 8)
    return Origin(unknown, time, duration, panel.astype(int), asked, wanted, width)


def _collocate(
    lines: Line, mesh: Mesh, panel: Array, scale: Array, accuracy: Array
) -> tuple[Array, Array, Array]:
    """The panel's polynomials, the largest values so far, and the error over its allowance."""
    degree, unknowns, *_ = shape = mesh.values.shape[1:]
    size = degree * unknowns
    reached = jnp.maximum(scale, jnp.abs(lines.gained[..., :-1]).sum(-1).max(0))
    gained = lines.gained.at[..., -1].add(stop_gradient(lines.drift[:, None] * reached))
    at_nodes = np.kron(np.linalg.inv(values_to_legendre(degree)), np.eye(unknowns))
    system = jnp.asarray(at_nodes) - lines.coupling.reshape(size, size)
    values = linear_solve(system, gained.reshape(size, -1)).reshape(shape)

    scale = stop_gradient(jnp.maximum(scale, jnp.abs(values[0, ..., :-1]).sum(-1).max(0)))
    error = stop_gradient(_polynomial_error(values))
    later = mesh.values[jnp.maximum(panel - 1, 0)]

    in_tangents = largest_over_tangents(_tangent_error, (values, later, scale, accuracy))
    in_tangents = jnp.where(lines.rough, 0.0, in_tangents)  # They will not be used.
    excess = jnp.maximum(jnp.max(divide(error, accuracy * (scale + _USUAL))), in_tangents / 10)
    inherited = stop_gradient(values[..., -1]).at[0].add(error)
    return values.at[..., -1].set(inherited), scale, excess


def _tangent_error(values: tuple[Array, ...], tangents: tuple[Array, ...]) -> Array:
    scale, accuracy = values[2:]
    sizes = sum(jnp.abs(x[..., :-1]).sum(-1).max((0, 1)) for x in tangents[:2])
    return jnp.max(_polynomial_error(tangents[0]) / (accuracy * (sizes + scale + _USUAL)))


def _polynomial_error(values: Array) -> Array:
    """A tenth of the last two terms is about the error of the mean across a jump or a kink, and
    far more than that of a smooth function."""
    return jnp.abs(values[-2:, ..., :-1]).sum((0, -1)) / 10
