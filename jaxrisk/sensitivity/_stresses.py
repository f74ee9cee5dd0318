"""Named changes to the assumptions: a full revaluation beside the change to first order."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float
from jaxrisk._core.functions import Function, number_or_function
from jaxrisk._core.names import require_known
from jaxrisk._jax.tracers import is_traced
from jaxrisk._parameters import Model, Parameters, named_leaves, with_arrow
from jaxrisk.life import Basis, Interest, Scaled, Shifted
from jaxrisk.life.internal import Transition, replaced
from jaxrisk.sensitivity._listing import Listing, result_of

Changes = Mapping[Any, ArrayLike | Callable[[Array], ArrayLike]]  # By name or transition.


def _changes(changes: Changes | None, name: str) -> dict[str, Array | Function]:
    if not isinstance(changes, Mapping | None):
        raise ValueError(f'{name} must map names to numbers, as in {{"claim_rate": 1.1}}.')
    names = {
        key: with_arrow(key) if isinstance(key, str) else "→".join(key) for key in changes or {}
    }
    return {
        names[key]: number_or_function(value, f"{name} of {names[key]}", 1)
        for key, value in (changes or {}).items()
    }


class Stress(eqx.Module):
    """Factors by which to `scale` parts of a model, and amounts to `add` to them after that.

    A key is the name of a parameter, or a transition of a basis. On a transition it changes the
    force, whatever the law or table, and may be a function of the time since issue. The key
    "interest" changes every rate as it is quoted, and nothing else.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(annual=0.03))
    >>> stress = Stress(scale={("alive", "dead"): 1.15}, add={"interest.annual": -0.01})
    >>> print(f"{stress.apply(basis).interest.annual:.2f}")
    0.02
    """

    scale: dict[str, Array | Function]
    add: dict[str, Array | Function]

    def __init__(self, *, scale: Changes | None = None, add: Changes | None = None) -> None:
        self.scale, self.add = _changes(scale, "scale"), _changes(add, "add")
        if not (self.scale or self.add):
            raise ValueError("A Stress needs scale= or add=, with at least one entry.")

    def apply(self, model: Model, size: ArrayLike = 1.0) -> Model:
        """The stressed model. A `size` of 0 leaves it as it is, and 0.5 goes half the way."""
        return apply_all([self], model, as_float(size, "size")[None])


def apply_all(
    stresses: Sequence[Stress], model: Model, sizes: Array, only: Sequence[str] | None = None
) -> Model:
    """Each stress at its own size. One structure then serves them all, and compiles once."""
    known, varying = _transitions(model), _varying_interest(model)
    changes = [
        (name, is_factor, _Partly(change, size, float(is_factor)))
        for stress, size in zip(stresses, sizes, strict=True)
        for is_factor, group in ((True, stress.scale), (False, stress.add))
        for name, change in group.items()
        if only is None or name in only
    ]
    # Parameters go first, since those of a changed intensity or function have other names.
    for name, is_factor, partly in sorted(changes, key=lambda x: x[0] in known or x[0] in varying):
        if name in known:
            model = _with_intensity(model, known[name], is_factor, partly.as_field())
            continue
        if isinstance(partly.change, Function):
            require_known(name, list(known) or ["a basis's transitions"], "What changes in time")
        if name in varying:
            model = _with_interest(model, varying[name], is_factor, partly.as_field())
            continue
        chosen, change = Parameters(model, name), partly.as_field()
        model = chosen.model(chosen.values * change if is_factor else chosen.values + change)
    return model


class _Partly(eqx.Module):
    change: Array | Function
    size: Array
    neutral: float = eqx.field(static=True)

    def __call__(self, t: Array) -> Array:
        assert isinstance(self.change, Function)
        return self.neutral + self.size * (self.change.at(t) - self.neutral)

    def as_field(self) -> Any:
        if isinstance(self.change, Function):
            return self
        return self.neutral + self.size * (self.change - self.neutral)


def _is_basis(node: Any) -> bool:
    return isinstance(node, Basis)


def _transitions(model: Any) -> dict[str, list[tuple[int, Transition]]]:
    """The transitions that each name stands for, with the place of their basis among the leaves.

    A bare transition stands for that of every basis in the model.
    """
    found: dict[str, list[tuple[int, Transition]]] = {}
    for place, (path, node) in enumerate(named_leaves(model, _is_basis)):
        for key in node.intensities if _is_basis(node) else ():
            for name in {"→".join(key), f"{path}.{'→'.join(key)}".removeprefix(".")}:
                found.setdefault(name, []).append((place, key))
    return found


def _with_intensity(
    model: Any, targets: list[tuple[int, Transition]], is_factor: bool, change: Any
) -> Any:
    nodes, structure = jax.tree.flatten(model, _is_basis)
    for place, key in targets:
        old = nodes[place].intensities[key]
        new = Scaled(old, factor=change) if is_factor else Shifted(old, force=change)
        nodes[place] = replaced(nodes[place], intensities=nodes[place].intensities | {key: new})
    return jax.tree.unflatten(structure, nodes)


def _varying_interest(model: Any) -> dict[str, int]:
    """Each interest that is a function of time, with the place of its basis among the leaves."""
    return {
        f"{path}.interest".removeprefix("."): place
        for place, (path, node) in enumerate(named_leaves(model, _is_basis))
        if _is_basis(node)
        and isinstance(node.interest, Interest)
        and any(isinstance(x, Function) for x in (node.interest.annual, node.interest.force))
    }


class _ChangedRate(eqx.Module):
    rate: Function
    change: Array
    is_factor: bool = eqx.field(static=True)

    def __call__(self, t: Array) -> Array:
        return self.rate.at(t) * self.change if self.is_factor else self.rate.at(t) + self.change


def _with_interest(model: Any, place: int, is_factor: bool, change: Array) -> Any:
    nodes, structure = jax.tree.flatten(model, _is_basis)
    old = nodes[place].interest
    field = "force" if old.annual is None else "annual"
    new = Interest(**{field: _ChangedRate(getattr(old, field), change, is_factor)})
    nodes[place] = replaced(nodes[place], interest=new)
    return jax.tree.unflatten(structure, nodes)


class Stressed(Listing):
    """What `stresses` gives. It prints as a table.

    Attributes:
        value: The result without a stress.
        names: The stresses.
        stressed: The result under each, on the last axis.
        first_order: The change that the gradient predicts for each, on the last axis.

    >>> from jaxrisk import distributions as dist, sensitivity
    >>> lighter = {"lighter": sensitivity.Stress(add={"shape": 2.0})}
    >>> found = sensitivity.stresses(lambda law: law.mean(), dist.Pareto(shape=3, scale=4), lighter)
    >>> print(found.stressed, found.changes, found.first_order)  # Of scale / (shape - 1).
    [1.] [-1.] [-2.]
    """

    stressed: Float[Array, "*shape stress"]
    first_order: Float[Array, "*shape stress"]

    @property
    def changes(self) -> Float[Array, "*shape stress"]:
        """The change on full revaluation."""
        return self.stressed - self.value[..., None]

    def _numbers(self) -> tuple[str, dict[str, Array]]:
        numbers = {
            "stressed": self.stressed,
            "change": self.changes,
            "first_order": self.first_order,
        }
        return "stress", numbers


def stresses(f: Callable[[Model], Any], model: Model, named: Mapping[str, Stress]) -> Stressed:
    """`f(model)` under each of the `named` stresses, and the change to first order.

    >>> from jaxrisk import distributions as dist, sensitivity
    >>> heavier = {"heavier": sensitivity.Stress(add={"shape": -1.0})}
    >>> print(sensitivity.stresses(lambda law: law.mean(), dist.Pareto(shape=3, scale=4), heavier))
    stress   stressed  change  first_order
    heavier         4       2            1
    """
    if not (isinstance(named, Mapping) and {type(x) for x in named.values()} == {Stress}):
        raise ValueError('The stresses must map names to Stress objects: {"name": Stress(...)}.')

    def result(sizes: Array) -> Array:
        return result_of(f, apply_all([*named.values()], model, sizes))

    none = jnp.zeros(len(named))
    value = result(none)
    if is_traced(value):
        stressed = jax.vmap(result, out_axes=-1)(jnp.eye(len(named)))
    else:
        stressed = []
        for name, sizes in zip(named, jnp.eye(len(named)), strict=True):
            try:
                stressed.append(result(sizes))
            except ValueError as error:
                raise ValueError(f"Under the stress {name!r}: {error}") from None
        stressed = jnp.stack(stressed, axis=-1)
    return Stressed(value, tuple(named), stressed, jax.jacrev(result)(none))
