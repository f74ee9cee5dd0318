"""The numbers of a model under readable names, such as "active→dead.b", and where each may lie."""

import difflib
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, SequenceKey
from jaxtyping import Array, Float

from jaxrisk import aggregate, life, ruin
from jaxrisk import distributions as dist
from jaxrisk._core.arrays import as_float, is_float
from jaxrisk._core.functions import Function
from jaxrisk._jax.tracers import is_traced
from jaxrisk._numerics.time.markov import with_diagonal

Model = TypeVar("Model")
Choice = str | Sequence[str] | None


class _Rule(NamedTuple):
    """What is known about one field of a class."""

    low: float = -math.inf
    high: float = math.inf
    name: str | None = None  # In place of the field's own. Empty to leave the field out of a name.
    axes: tuple[str | None, ...] = ()  # The fields that label the entries.
    is_data: bool = False  # It counts as a parameter only if asked for by name.
    is_held: bool = False  # A fit to losses moves it only if asked to: it is an edge of the law.
    is_apart: bool = False  # The name of what holds it does not pick it.
    is_free: Callable[..., bool] = lambda shape, index: True
    complete: Callable[[Array], Array] | None = None  # Fills in the entries that are not free.


_POSITIVE, _DATA, _UNNAMED = _Rule(0.0), _Rule(is_data=True), _Rule(name="")
_SHARES = _Rule(
    0.0,
    1.0,
    is_free=lambda shape, index: index[0] < shape[0] - 1,
    complete=lambda x: x.at[-1].set(1 - x[:-1].sum()),
)
_GENERATOR = _Rule(0.0, is_free=lambda shape, index: index[0] != index[1], complete=with_diagonal)
_BY_MATURITY = _Rule(axes=("maturities",))
_CURVE = {"maturities": _DATA, "start": _DATA, "annual": _BY_MATURITY, "force": _BY_MATURITY}


def _positive(*fields: str) -> dict[str, _Rule]:
    return dict.fromkeys(fields, _POSITIVE)


_RULES: dict[type, dict[str, _Rule]] = {
    Function: {"parameters": _UNNAMED},
    dist.Exponential: {"scale": _Rule(0.0, name="mean")},
    dist.Gamma: _positive("shape", "scale"),
    dist.Weibull: _positive("shape", "scale"),
    dist.LogNormal: _positive("sigma"),
    dist.Pareto: _positive("shape", "scale"),
    dist.GeneralisedPareto: _positive("scale"),
    dist.Discrete: {"probabilities": _SHARES},
    dist.Empirical: {"values": _Rule(name="sample", is_data=True)},
    dist.FromSurvival: {"function": _UNNAMED},
    dist.Layer: _positive("deductible", "limit"),
    dist.Mixture: {"weights": _SHARES},
    dist.PhaseType: {"initial": _SHARES},
    dist.Shifted: {"by": _Rule(is_held=True)},
    dist.Truncated: dict.fromkeys(["lower", "upper"], _Rule(is_held=True)),
    dist.Spliced: {"threshold": _Rule(is_held=True), "tail_probability": _Rule(0.0, 1.0)},
    life.Basis: {"intensities": _UNNAMED},
    life.ByDuration: {"function": _UNNAMED},
    life.Gompertz: _positive("b", "c"),
    life.Makeham: _positive("b", "c"),
    life.Scaled: _positive("factor"),
    life.LifeTable: {
        "ages": _DATA,
        "select_ages": _DATA,
        "q": _Rule(0.0, 1.0, axes=("ages",)),
        "select": _Rule(0.0, 1.0, axes=("select_ages", None)),
    },
    life.DurationTable: {
        "ages": _DATA,
        "durations": _DATA,
        "force": _Rule(0.0, axes=("ages", "durations")),
    },
    life.Improved: {"base_year": _DATA},
    life.SpotCurve: _CURVE,
    life.ForwardCurve: _CURVE,
    life.MarkovInterest: {"generator": _GENERATOR._replace(is_apart=True)},
    life.Policy: _positive("age", "term"),
    life.Annuity: _positive("waiting", "max_duration"),
    ruin.Surplus: _positive("claim_rate", "volatility") | {"correlation": _Rule(-1.0, 1.0)},
    ruin.Growth: _positive("volatility", "jump_rate", "jump_factor"),
    ruin.Shock: _positive("rate", "investment", "inflation"),
    ruin.Regimes: {"generator": _GENERATOR, "initial": _SHARES},
    aggregate.CompoundPoisson: _positive("rate", "horizon"),
    aggregate.CompoundNegativeBinomial: _positive("rate", "horizon", "dispersion"),
}


class _Entry(NamedTuple):
    name: str
    field: str  # The name without its index.
    leaf: int
    position: int
    rule: _Rule


class Parameters(Generic[Model]):
    """Some of the numbers in a pytree, as one vector.

    `chosen` holds names, or patterns with `*`. A name also chooses all that lies under it, but
    that of a random interest means its rates alone. Probabilities keep their sum, since the last
    makes up the difference, and so do the rows of a generator, through the diagonal.
    """

    def __init__(self, model: Model, chosen: Choice = None) -> None:
        leaves, self._structure = jax.tree.flatten(model)
        self._entries = _choose(list(_entries(model)), chosen)
        moved = {entry.leaf for entry in self._entries}
        self._leaves = [as_float(x, "A number") if i in moved else x for i, x in enumerate(leaves)]
        self.names = tuple(entry.name for entry in self._entries)
        self.low, self.high = np.array([(x.rule.low, x.rule.high) for x in self._entries]).T
        self._runs = [
            (leaf, np.array([entry.position for entry in run]), run[0].rule)
            for leaf, group in itertools.groupby(self._entries, lambda entry: entry.leaf)
            if (run := list(group))
        ]
        # Outside `jit`, JAX would compile each of these small steps.
        xp = jnp if is_traced(self._leaves) else np
        parts = [xp.asarray(self._leaves[leaf]).ravel()[at] for leaf, at, _ in self._runs]
        self.values: Float[Array, " parameter"] = jax.device_put(xp.concatenate(parts))

    def model(self, values: Array) -> Model:
        """The model with these values in place of its own."""
        leaves, start = list(self._leaves), 0
        for leaf, positions, rule in self._runs:
            old = leaves[leaf]
            leaves[leaf] = _with_entries(old, positions, values, start + np.arange(len(positions)))
            if rule.complete is not None:
                # A sum that was wrong stays wrong, for the solver to refuse.
                defect = jax.lax.stop_gradient(old - rule.complete(old))
                leaves[leaf] = rule.complete(leaves[leaf]) + defect
            start += len(positions)
        return jax.tree.unflatten(self._structure, leaves)

    def without_held(self) -> list[str]:
        """The names of those that a fit to losses moves by default."""
        return [entry.name for entry in self._entries if not entry.rule.is_held]

    def places(self, chosen: Choice) -> list[int]:
        """Where some of these parameters stand in the vector."""
        return [self.names.index(entry.name) for entry in _choose(self._entries, chosen)]


@functools.partial(jax.jit, inline=True)
def _with_entries(old: Array, positions: Array, values: Array, sources: Array) -> Array:
    if not old.ndim:
        return values[sources[0]].astype(old.dtype)
    return old.ravel().at[positions].set(values[sources]).reshape(old.shape)


def named_leaves(tree: Any, is_leaf: Callable[[Any], bool] | None = None) -> list[tuple[str, Any]]:
    leaves = jax.tree.leaves_with_path(tree, is_leaf)
    return [(_describe(tree, path)[0], leaf) for path, leaf in leaves]


def with_arrow(name: str) -> str:
    return re.sub(r"\s*(->|→)\s*", "→", name)


def _is_number(leaf: Any) -> bool:
    is_whole = type(leaf) is int or (
        eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.signedinteger)
    )
    return is_float(leaf) or is_whole


def _describe(tree: Any, path: Sequence[Any]) -> tuple[str, Any, _Rule]:
    """The name of a leaf, the node that holds it, and its rule."""
    name, node, parent, rule = "", tree, None, _Rule()
    for key in path:
        parent, rule = node, _Rule()
        if isinstance(key, GetAttrKey):
            rule = _RULES.get(type(node), {}).get(key.name, rule)
            label, node = (
                key.name if rule.name is None else rule.name,
                getattr(node, key.name, None),
            )
            name += f".{label}" * bool(label)
        elif isinstance(key, DictKey):
            if isinstance(key.key, tuple):
                name, rule = f"{name}.{'→'.join(map(str, key.key))}", _POSITIVE
            else:
                name = f"{name}.{key.key}"
            node = None if node is None else node[key.key]
        else:
            is_listed = isinstance(key, SequenceKey) and isinstance(node, list | tuple)
            name += f"[{key.idx if isinstance(key, SequenceKey) else key.key}]"
            node = node[key.idx] if is_listed else None  # pyright: ignore
    return name.removeprefix("."), parent, rule


def _entries(model: Any) -> Iterator[_Entry]:
    for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(model)):
        field, parent, rule = _describe(model, path)
        if not _is_number(leaf) or "._" in f".{field}":
            continue
        field, shape = field or "value", np.shape(leaf)
        axes = [None] * len(shape)
        if rule.axes:
            axes = [axis and getattr(parent, axis) for axis in rule.axes[-len(shape) :]]
        labels = [_labels(axis, size) for axis, size in zip(axes, shape, strict=True)]
        for position, index in enumerate(np.ndindex(shape)):
            if rule.is_free(shape, index):
                label = ", ".join(axis[i] for axis, i in zip(labels, index, strict=True))
                yield _Entry(field + f"[{label}]" * bool(shape), field, number, position, rule)


def _labels(axis: Any, size: int) -> list[str]:
    if axis is None:
        return [str(i) for i in range(size)]
    # A traced age cannot be read, and its place must not pass for an age.
    return [f"#{i}" for i in range(size)] if is_traced(axis) else [f"{x:g}" for x in axis.tolist()]


def _choose(entries: list[_Entry], chosen: Choice) -> list[_Entry]:
    found: dict[str, _Entry] = {}
    for pattern in ["*"] if chosen is None else [chosen] if isinstance(chosen, str) else chosen:
        if not isinstance(pattern, str):
            raise ValueError(f"parameters must be names, such as 'claim_rate', not {pattern!r}.")
        pattern = with_arrow(pattern)
        matches = _matches(entries, pattern)
        if not matches:
            raise ValueError(_no_match(pattern, entries))
        found |= {entry.name: entry for entry in matches}
    if not found:
        raise ValueError("parameters is empty; name at least one, or leave it out for all.")
    return list(found.values())


def _matches(entries: list[_Entry], pattern: str) -> list[_Entry]:
    expression = re.compile(re.escape(pattern).replace(r"\*", ".*") + r"(?P<rest>[.\[].*)?")

    def is_picked(entry: _Entry) -> bool:
        if (match := expression.fullmatch(entry.name)) is None:
            return False
        if entry.rule.is_apart:
            holder = entry.field.rpartition(".")[0]
            return match.start("rest") != len(holder)
        return not entry.rule.is_data or pattern.startswith(entry.field)

    return list(filter(is_picked, entries))


def _no_match(pattern: str, entries: list[_Entry]) -> str:
    fields = list(dict.fromkeys(entry.field for entry in entries))
    if not fields:
        return "The model holds no numbers. Give a model, a number, or a dict of them."
    close = difflib.get_close_matches(pattern, [*fields, *(x.name for x in entries)], n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"There are {', '.join(fields[:25])}."
    return f"No parameter is named {pattern!r}. {hint}"
