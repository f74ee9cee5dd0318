"""Reading and rearranging the programs (jaxprs) that JAX traces from functions."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxtyping import Array

from jaxrisk._jax.tracers import is_traced

__all__ = ["Jaxpr", "JaxprEqn", "Literal", "Var", "jaxpr_as_fun"]

T = TypeVar("T")


def opened(closed: Any) -> Jaxpr:
    """Open and closed jaxprs are two classes in some releases of JAX, and one in others."""
    return getattr(closed, "jaxpr", closed)


def variables(atoms: Iterable[Any]) -> list[Var]:
    return list(dict.fromkeys(atom for atom in atoms if isinstance(atom, Var)))


def is_float(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)


def run(jaxpr: Jaxpr, known: dict[Var, Any], wanted: Sequence[Any]) -> list[Any]:
    """The `wanted` values, by only those equations that lead to them from the `known` ones."""
    needed, eqns = set(variables(wanted)) - known.keys(), []
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(eqn.outvars):
            eqns.append(eqn)
            needed.update(x for x in variables(eqn.invars) if x not in known)
    part = jaxpr.replace(constvars=[], invars=list(known), eqns=eqns[::-1], outvars=list(wanted))
    return jax.core.eval_jaxpr(part, [], *known.values())


def _dependents(jaxpr: Jaxpr) -> set[Var]:
    """The arguments, and all that is worked out from them."""
    moved = set(jaxpr.invars)
    for eqn in jaxpr.eqns:
        if moved.intersection(variables(eqn.invars)):
            moved.update(eqn.outvars)
    return moved


def depends_on_argument(function: Callable[[Array], Any]) -> bool:
    """Whether any output of a function of one number can change with that number."""
    jaxpr = opened(jax.make_jaxpr(function)(jax.ShapeDtypeStruct((), float)))
    return bool(_dependents(jaxpr).intersection(variables(jaxpr.outvars)))


def hoisted(function: Callable[..., T], *args: Any) -> tuple[Callable[..., T], list[Array]]:
    """`function` as `pure(numbers, *args)`, and those numbers.

    All that does not depend on the arguments is worked out here, once. So a function that reads
    one cell of a table it closes over gets that cell as a number, and not the table.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr = opened(closed)
    moved, read = _dependents(jaxpr), dict.fromkeys(variables(jaxpr.outvars))
    for eqn in reversed(jaxpr.eqns):
        if any(x in read and x in moved for x in eqn.outvars):
            read |= dict.fromkeys(variables(eqn.invars))
    still = [x for x in read if x not in moved]

    def pure(numbers: Sequence[Array], *args: Any) -> T:
        known = zip([*still, *jaxpr.invars], [*numbers, *jax.tree.leaves(args)], strict=True)
        return jax.tree.structure(shapes).unflatten(run(jaxpr, dict(known), jaxpr.outvars))

    constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    return pure, [jnp.asarray(x) for x in run(jaxpr, constants, still)]


def trace_flat(function: Callable[..., Array], arity: int) -> tuple[Jaxpr, list[Any]]:
    """The program of a function of scalars, and the numbers in it, which are its leading inputs.

    Every comparison that the function makes stands at the top level of the program.
    """
    scalars = [jax.ShapeDtypeStruct((), float)] * arity
    with jax.disable_jit():  # So that `where`, `clip` and the like are inlined.
        closed = jax.make_jaxpr(function)(*scalars)
        if any(_nested(eqn) or is_search(eqn) for eqn in opened(closed).eqns):
            closed = jax.make_jaxpr(lambda *x, inner=closed: _flattened(inner, x))(*scalars)
    jaxpr = opened(closed)
    inputs = list(jaxpr.constvars)
    numbers = [x if is_traced(x) else jnp.asarray(x) for x in closed.consts]

    def lift(atom: Any) -> Any:
        if not (isinstance(atom, Literal) and is_float(atom)):
            return atom
        inputs.append(Var(atom.aval))
        numbers.append(jnp.asarray(atom.val, dtype=atom.aval.dtype))  # pyright: ignore
        return inputs[-1]

    eqns = [eqn.replace(invars=[lift(atom) for atom in eqn.invars]) for eqn in jaxpr.eqns]
    outvars = [lift(atom) for atom in jaxpr.outvars]
    invars = inputs + list(jaxpr.invars)
    return jaxpr.replace(constvars=[], invars=invars, eqns=eqns, outvars=outvars), numbers


def is_search(eqn: JaxprEqn) -> bool:
    """Some releases of JAX keep `searchsorted` whole: it takes floats twice and gives places."""
    floats = len(eqn.invars) == 2 and all(map(is_float, eqn.invars))
    places = [jnp.issubdtype(getattr(x.aval, "dtype", bool), jnp.integer) for x in eqn.outvars]
    return floats and places == [True] and not _nested(eqn)


def _nested(eqn: JaxprEqn) -> list[Any]:
    return [x for x in jax.tree.leaves(eqn.params) if hasattr(x, "eqns")]


def _apply(jaxpr: Jaxpr, eqn: JaxprEqn, known: dict[Var, Any]) -> list[Any]:
    return run(jaxpr.replace(eqns=[eqn]), {x: known[x] for x in variables(eqn.invars)}, eqn.outvars)


def _flattened(closed: Any, args: Sequence[Any]) -> list[Any]:
    jaxpr = opened(closed)
    inputs = [*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *args]
    known = dict(zip(*inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [known[x] if isinstance(x, Var) else x.val for x in atoms]

    for eqn in jaxpr.eqns:
        operands, inner = read(eqn.invars), _nested(eqn)
        if eqn.primitive.name == "cond":
            results = _every_branch(inner, operands[0], operands[1:])
        else:
            results = _apply(jaxpr, eqn, known)
            # These copies are never used. They show the comparisons of what must stay whole.
            if is_search(eqn):
                jnp.less(jnp.asarray(operands[1])[..., None], operands[0])
            elif len(inner) == 1 and eqn.primitive.name != "scan":
                _flattened(inner[0], operands)
        known.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _every_branch(branches: list[Any], index: Any, operands: list[Any]) -> list[Array]:
    """A `cond` as `vmap` runs it. No derivative, and so no NaN, comes from an untaken branch."""

    def results(number: int) -> list[Any]:
        guarded = [jnp.where(index == number, x, jax.lax.stop_gradient(x)) for x in operands]
        return _flattened(branches[number], guarded)

    every = map(results, range(len(branches)))
    return [jax.lax.select_n(index, *cases) for cases in zip(*every, strict=True)]


def structure(closed: Any, with_rules: bool = True) -> Hashable:
    """Equal for two programs that compute the same, although they were traced apart."""
    jaxpr = opened(closed)
    index = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def label(atom: Any) -> Hashable:
        return index[atom] if isinstance(atom, Var) else (atom.aval, _contents(atom.val))

    steps = []
    for eqn in jaxpr.eqns:
        inner = tuple(structure(x, with_rules) for x in _nested(eqn))
        if "call_jaxpr" in eqn.params:  # Its rule of differentiation is a new object every time.
            settings = _derivative(jaxpr, eqn) if with_rules else None
        else:
            leaves, tree = jax.tree.flatten(eqn.params)
            settings = tree, tuple(x for x in leaves if not hasattr(x, "eqns"))
        steps.append((eqn.primitive, tuple(map(label, eqn.invars)), inner, settings))
        for var in eqn.outvars:
            index[var] = len(index)
    constants = tuple(map(_contents, getattr(closed, "consts", ())))
    inputs = tuple(var.aval for var in jaxpr.invars)
    return inputs, constants, tuple(steps), tuple(map(label, jaxpr.outvars))


def _contents(value: Any) -> Hashable:
    return object() if is_traced(value) else np.asarray(value).tobytes()


def _derivative(jaxpr: Jaxpr, eqn: JaxprEqn) -> Hashable:
    inputs = variables(eqn.invars)

    def pulled_back(*values: Array) -> Any:
        known = dict(zip(inputs, values, strict=True))
        floats = [x for x in inputs if is_float(x)]

        def call(*moved: Array) -> list[Array]:
            results = _apply(jaxpr, eqn, known | dict(zip(floats, moved, strict=True)))
            return [x for x, var in zip(results, eqn.outvars, strict=True) if is_float(var)]

        results, pullback = jax.vjp(call, *(known[x] for x in floats))
        return pullback(results)

    return structure(jax.make_jaxpr(pulled_back)(*(x.aval for x in inputs)), with_rules=False)
