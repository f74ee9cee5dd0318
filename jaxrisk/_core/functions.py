"""Users' functions as parts of a model.

A model holds each as a `Function`. On the way into a solver, `trace_functions` swaps it for its
traced program, with every number that it closes over lifted out as a leaf. So a new lambda with
new numbers reuses the compiled solver, a changed global is never stale, and custom derivative
rules see all that is differentiated. The program also shows which arguments matter and where the
function may jump.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float, is_float
from jaxrisk._jax.tracers import is_traced

# For each primitive that is not smooth, a smooth function that changes sign where it breaks.
_SWITCHES: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(["lt", "le", "gt", "ge", "lt_to", "le_to", "max", "min"], jnp.subtract),
    **dict.fromkeys(["abs", "sign"], lambda x: x),
    **dict.fromkeys(["floor", "ceil", "convert_element_type"], lambda x: jnp.sin(jnp.pi * x)),
    "round": lambda x: jnp.cos(jnp.pi * x),
    "rem": lambda x, y: jnp.sin(jnp.pi * x / y),
}


@dataclasses.dataclass(frozen=True)
class _Program:
    """A jaxpr that compares by structure. Its outputs are the value, then switches' operands."""

    structure: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    uses: frozenset[int] = dataclasses.field(compare=False)
    switches: tuple[tuple[str, int, frozenset[int]], ...] = dataclasses.field(compare=False)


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
        return jnp.vectorize(lambda *x: traced._outputs(*x)[0])(*args)

    def at(self, *args: ArrayLike) -> Array:
        """The value at scalars. Within another `Function`, this keeps the switches in view."""
        return self.traced()._outputs(*args)[0]

    def uses(self, argument: int) -> bool:
        """Whether the value can depend on the argument at this position."""
        return argument in self.traced()._code.uses

    def has_switches(self, argument: int) -> bool:
        """Whether the function may have a jump or a kink as this argument moves."""
        return any(argument in uses for _, _, uses in self.traced()._code.switches)

    def switches(self, argument: int, *args: ArrayLike) -> Float[Array, " switch"]:
        """Numbers, one of which changes sign at each jump or kink in the given argument."""
        traced = self.traced()
        operands = iter(traced._outputs(*args)[1:])
        found = [jnp.zeros(0)]
        for primitive, count, uses in traced._code.switches:
            values = [next(operands) for _ in range(count)]
            if argument in uses:
                found.append(jnp.ravel(_SWITCHES[primitive](*values)))
        return jnp.concatenate(found)

    def traced(self) -> "Function":
        if isinstance(self._code, _Program):
            return self
        leaves, structure = self._code
        function = eqx.combine(self.parameters, jax.tree.unflatten(structure, leaves))
        numbers, program = _trace(function, self.name, self.arity)
        return Function(numbers, self.name, self.arity, program)

    def _outputs(self, *args: ArrayLike) -> list[Array]:
        scalars = (jnp.asarray(x, dtype=float) for x in args)
        return jax.core.eval_jaxpr(self._code.jaxpr, [], *self.parameters, *scalars)


def number_or_function(value: Any, name: str, arity: int) -> Array | Function:
    """The converter for a field that takes either."""
    return Function.of(value, name, arity) if callable(value) else as_float(value, name)


def evaluate(field: Array | Function, *args: ArrayLike) -> Array:
    """A number or a function at the given arguments, in their broadcast shape."""
    if isinstance(field, Function):
        return field(*args)
    return jnp.broadcast_to(field, jnp.broadcast_shapes(*map(jnp.shape, args)))


def depends_on_argument(function: Callable[[Array], Any]) -> bool:
    """Whether any output of a function of one number can change with that number."""
    jaxpr = open_jaxpr(jax.make_jaxpr(function)(jax.ShapeDtypeStruct((), float)))
    moved = set(jaxpr.invars)
    for eqn in jaxpr.eqns:
        if any(isinstance(x, Var) and x in moved for x in eqn.invars):
            moved.update(eqn.outvars)
    return any(isinstance(x, Var) and x in moved for x in jaxpr.outvars)


def trace_functions(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.traced() if _is_function(x) else x, tree, is_leaf=_is_function)


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)


def _trace(function: Callable[..., Any], name: str, arity: int) -> tuple[list[Any], _Program]:
    def scalar(*args: Array) -> Array:
        return jnp.asarray(function(*args), dtype=float)

    try:
        # Without jit, `where`, `clip` and the like are inlined, and their switches show.
        with jax.disable_jit():
            closed = jax.make_jaxpr(scalar)(*[jax.ShapeDtypeStruct((), float)] * arity)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"JAX cannot trace the function given as {name}. Write it with jax.numpy, "
            "and with jnp.where in place of if."
        ) from error
    except TypeError as error:
        raise ValueError(
            f"The function given as {name} must take {arity} number(s) and return one: {error}"
        ) from error
    if shape := closed.out_avals[0].shape:
        raise ValueError(f"The function given as {name} must return one number, not shape {shape}.")
    jaxpr, numbers = _lift_numbers(open_jaxpr(closed), *_with_hidden_switches(closed))
    return numbers, _analyse(jaxpr, arity)


def open_jaxpr(closed: Any) -> Jaxpr:
    """Later releases of JAX have one class for both."""
    return getattr(closed, "jaxpr", closed)


def _with_hidden_switches(closed: Any) -> tuple[list[JaxprEqn], dict[Var, Any]]:
    """The equations and their constants. Each opaque one is followed by its comparisons."""
    jaxpr, eqns = open_jaxpr(closed), []
    constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    for eqn in jaxpr.eqns:
        eqns.append(eqn)
        if (comparisons := _comparisons(eqn)) is not None:
            traced = jax.make_jaxpr(comparisons)(*(atom.aval for atom in eqn.invars))
            outer = dict(zip(open_jaxpr(traced).invars, eqn.invars, strict=True))
            inner, numbers = _with_hidden_switches(traced)
            constants |= numbers
            for step in inner:
                inputs = [outer.get(x, x) if isinstance(x, Var) else x for x in step.invars]
                eqns.append(step.replace(invars=inputs))
    return eqns, constants


def _comparisons(eqn: JaxprEqn) -> Callable[..., Any] | None:
    if eqn.primitive.name == "cond":
        return lambda _, *operands: [
            jax.core.eval_jaxpr(open_jaxpr(branch), branch.consts, *operands)
            for branch in eqn.params["branches"]
        ]
    # Later releases of JAX keep this whole, also within `interp` and `digitize`.
    if type(eqn.params.get("_prim")).__name__ == "SearchSorted":
        return lambda edges, x: x[..., None] < edges
    return None


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)


def _lift_numbers(
    jaxpr: Jaxpr, eqns: list[JaxprEqn], constants: dict[Var, Any]
) -> tuple[Jaxpr, list[Any]]:
    """Makes leading inputs of the constants and the float literals."""
    inputs, numbers = (
        list(constants),
        [x if is_traced(x) else jnp.asarray(x) for x in constants.values()],
    )

    def lift(atom: Any) -> Any:
        if not (isinstance(atom, Literal) and _is_float(atom)):
            return atom
        inputs.append(Var(atom.aval))
        numbers.append(jnp.asarray(atom.val, dtype=atom.aval.dtype))  # pyright: ignore
        return inputs[-1]

    eqns = [eqn.replace(invars=[lift(atom) for atom in eqn.invars]) for eqn in eqns]
    outvars = [lift(atom) for atom in jaxpr.outvars]
    invars = inputs + list(jaxpr.invars)
    return jaxpr.replace(constvars=[], invars=invars, eqns=eqns, outvars=outvars), numbers


def _is_switch(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name not in _SWITCHES or not _is_float(eqn.invars[0]):
        return False
    return eqn.primitive.name != "convert_element_type" or not _is_float(eqn.outvars[0])


def _analyse(jaxpr: Jaxpr, arity: int) -> _Program:
    index = {var: i for i, var in enumerate(jaxpr.invars)}
    uses = {var: frozenset([i]) for i, var in enumerate(jaxpr.invars[-arity:])}

    def label(atom: Any) -> Hashable:
        return (atom.aval, repr(atom.val)) if isinstance(atom, Literal) else index[atom]

    steps, switches, operands = [], [], []
    for eqn in jaxpr.eqns:
        steps.append((eqn.primitive, tuple(map(label, eqn.invars)), tuple(eqn.params.items())))
        used = frozenset().union(*(uses.get(v, ()) for v in eqn.invars if isinstance(v, Var)))
        for var in eqn.outvars:
            index[var], uses[var] = len(index), used
        if used and _is_switch(eqn):
            switches.append((eqn.primitive.name, len(eqn.invars), used))
            operands += eqn.invars
    (output,) = jaxpr.outvars
    structure = (tuple(var.aval for var in jaxpr.invars), tuple(steps), label(output))
    extended = jaxpr.replace(outvars=[output, *operands])
    return _Program(structure, extended, uses.get(output, frozenset()), tuple(switches))  # pyright: ignore
