"""Users' functions as parts of a model.

A model holds each as a `Function`. On the way into a solver, `trace_functions` swaps it for its
traced program, with every number that it closes over lifted out as a leaf. So a new lambda with
new numbers reuses the compiled solver, a changed global is never stale, and custom derivative
rules see all that is differentiated. The program also shows which arguments matter and where the
function may jump.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float, is_float
from jaxrisk._jax import programs
from jaxrisk._jax.programs import Jaxpr, JaxprEqn, Var

# For each primitive that is not smooth, a smooth function that changes sign where it breaks.
_SWITCHES: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(["le", "gt", "le_to", "max", "min"], jnp.subtract),
    **dict.fromkeys(["lt", "ge", "lt_to"], lambda x, y: y - x),  # Positive just when x < y.
    **dict.fromkeys(["abs", "sign"], lambda x: x),
    **dict.fromkeys(["floor", "ceil", "convert_element_type"], lambda x: jnp.sin(jnp.pi * x)),
    "round": lambda x: jnp.cos(jnp.pi * x),
    "rem": lambda x, y: jnp.sin(jnp.pi * x / y),
}


_KINKS = ("max", "min", "abs")


class _Switch(NamedTuple):
    primitive: str
    operands: tuple[Any, ...]
    uses: frozenset[int]


@dataclasses.dataclass(frozen=True)
class _Program:
    """A jaxpr that compares by structure, with the arguments that each of its parts depends on."""

    structure: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    uses: frozenset[int] = dataclasses.field(compare=False)
    switches: tuple[_Switch, ...] = dataclasses.field(compare=False, repr=False)
    indices: dict[Var, frozenset[int]] = dataclasses.field(compare=False, repr=False)


class Function(eqx.Module):
    """A scalar function of `arity` scalars. Calling it broadcasts over arrays.

    A callable pytree keeps its numbers as leaves, in `parameters`.
    """

    parameters: Any
    name: str = eqx.field(static=True)
    arity: int = eqx.field(static=True)
    _code: Any = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[..., Any], name: str, arity: int) -> "Function":
        if isinstance(function, Function):
            return function
        numbers, rest = eqx.partition(function, is_float)
        leaves, structure = jax.tree.flatten(rest)
        return cls(jax.tree.map(jnp.asarray, numbers), name, arity, (tuple(leaves), structure))

    def __call__(self, *args: ArrayLike) -> Array:
        traced = self.traced()
        return jnp.vectorize(traced.at)(*args)

    def at(self, *args: ArrayLike) -> Array:
        """The value at scalars. Within another `Function`, this keeps the switches in view."""
        traced = self.traced()
        return traced._run(args, traced._code.jaxpr.outvars)[0]

    def within_piece(self, middle: Sequence[ArrayLike], *args: ArrayLike) -> Array:
        """The value at scalars, with each array read at the place that it has at `middle`.

        `middle` gives the leading arguments, and no switch may lie between it and `args`. A solver
        then sees the few cells that are read, in place of the whole arrays.
        """
        traced, leading = self.traced(), set(range(len(middle)))
        indices = [x for x, uses in traced._code.indices.items() if uses <= leading]
        places = traced._run([*middle, *[0.0] * (self.arity - len(middle))], indices)
        return traced._run(
            args, traced._code.jaxpr.outvars, dict(zip(indices, places, strict=True))
        )[0]

    def uses(self, argument: int) -> bool:
        """Whether the value can depend on the argument at this position."""
        return argument in self.traced()._code.uses

    def has_switches(self, argument: int, without: int | None = None) -> bool:
        """Whether the function may have a jump or a kink as this argument moves."""
        return bool(self.traced()._switches(argument, without))

    def may_jump(self, argument: int) -> bool:
        """Whether it has a switch in this argument that need not be a mere kink."""
        return any(x.primitive not in _KINKS for x in self.traced()._switches(argument, None))

    def switches(
        self, argument: int, *args: ArrayLike, without: int | None = None
    ) -> Float[Array, " switch"]:
        """Numbers, one of which changes sign at each jump or kink in the given argument.

        Those that also depend on the argument `without` are left out.
        """
        traced = self.traced()
        chosen = traced._switches(argument, without)
        values = iter(traced._run(args, [atom for x in chosen for atom in x.operands]))
        found = [_SWITCHES[x.primitive](*(next(values) for _ in x.operands)) for x in chosen]
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, found)])

    def traced(self) -> "Function":
        if isinstance(self._code, _Program):
            return self
        leaves, structure = self._code
        function = eqx.combine(self.parameters, jax.tree.unflatten(structure, leaves))
        numbers, program = _trace(function, self.name, self.arity)
        return Function(numbers, self.name, self.arity, program)

    def _switches(self, argument: int, without: int | None) -> list[_Switch]:
        return [x for x in self._code.switches if argument in x.uses and without not in x.uses]

    def _run(
        self, args: Sequence[ArrayLike], wanted: Sequence[Any], fixed: dict[Var, Any] | None = None
    ) -> list[Array]:
        inputs = [*self.parameters, *(jnp.asarray(x, dtype=float) for x in args)]
        known = dict(zip(self._code.jaxpr.invars, inputs, strict=True))
        return programs.run(self._code.jaxpr, known | (fixed or {}), wanted)


def number_or_function(value: Any, name: str, arity: int) -> Array | Function:
    """The converter for a field that takes either."""
    return Function.of(value, name, arity) if callable(value) else as_float(value, name)


def evaluate(field: Array | Function, *args: ArrayLike) -> Array:
    """A number or a function at the given arguments, in their broadcast shape."""
    if isinstance(field, Function):
        return field(*args)
    return jnp.broadcast_to(field, jnp.broadcast_shapes(*map(jnp.shape, args)))


def trace_functions(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.traced() if _is_function(x) else x, tree, is_leaf=_is_function)


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)


def _trace(function: Callable[..., Any], name: str, arity: int) -> tuple[list[Any], _Program]:
    try:
        jaxpr, numbers = programs.trace_flat(lambda *x: jnp.asarray(function(*x), float), arity)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"JAX cannot trace the function given as {name}. Write it with jax.numpy, "
            "and with jnp.where in place of if."
        ) from error
    except TypeError as error:
        raise ValueError(
            f"The function given as {name} must take {arity} number(s) and return one: {error}"
        ) from error
    if shape := getattr(jaxpr.outvars[0].aval, "shape", ()):
        raise ValueError(f"The function given as {name} must return one number, not shape {shape}.")
    return numbers, _analyse(jaxpr, arity)


def _is_switch(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name not in _SWITCHES or not programs.is_float(eqn.invars[0]):
        return False
    return eqn.primitive.name != "convert_element_type" or not programs.is_float(eqn.outvars[0])


def _analyse(jaxpr: Jaxpr, arity: int) -> _Program:
    uses = {var: frozenset([i]) for i, var in enumerate(jaxpr.invars[-arity:])}
    switches, indices, hidden = [], {}, set()

    def used(atoms: Sequence[Any]) -> frozenset[int]:
        return frozenset().union(*(uses.get(x, ()) for x in programs.variables(atoms)))

    for eqn in jaxpr.eqns:
        uses |= dict.fromkeys(eqn.outvars, arguments := used(eqn.invars))
        inputs = programs.variables(eqn.invars)
        # An index from `argmin` or a loop may change where no switch does.
        is_loop = eqn.primitive.name in ("argmax", "argmin", "sort", "top_k", "while", "scan")
        if (arguments and is_loop) or hidden.intersection(inputs):
            hidden.update(eqn.outvars)
        if arguments and _is_switch(eqn):
            switches.append(_Switch(eqn.primitive.name, tuple(eqn.invars), arguments))
        if eqn.primitive.name in ("gather", "dynamic_slice"):
            places = programs.variables(eqn.invars[1:])
            indices |= {x: uses[x] for x in places if uses.get(x) and x not in hidden}
    return _Program(programs.structure(jaxpr), jaxpr, used(jaxpr.outvars), tuple(switches), indices)
