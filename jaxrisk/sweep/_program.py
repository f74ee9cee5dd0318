"""Reading a traced function, with all the jaxprs that are nested in it."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Traced

from jaxrisk._jax.programs import Literal


def largest_array(traced: Traced) -> int:
    """In bytes, at eight a number."""
    made = (x for jaxpr in _nested(traced.jaxpr) for step in jaxpr.eqns for x in step.outvars)
    return 8 * max([1, *(math.prod(getattr(x.aval, "shape", ())) for x in made)])


def digest(traced: Traced, arrays: Iterable[Any]) -> str:
    """Of the code, its constants and some more `arrays`. The lowered text may omit large ones."""
    found = hashlib.sha256(traced.lower().as_text().encode())
    for leaf in [*_constants(traced.jaxpr), *arrays]:
        is_key = jnp.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        found.update(f"{array.dtype}{array.shape}".encode())
        found.update(array.tobytes())
    return found.hexdigest()


def calls_python(traced: Traced) -> bool:
    """Whether its results depend on a callback, whose code and data no `digest` can see."""
    steps = (step for jaxpr in _nested(traced.jaxpr) for step in jaxpr.eqns)
    return any("callback" in x.primitive.name and x.outvars and not _only_raises(x) for x in steps)


def _only_raises(step: Any) -> bool:
    """As `equinox.error_if` does, which diffrax and optimistix use."""
    function = getattr(step.params.get("callback"), "callback_func", None)
    return getattr(function, "__module__", None) == "equinox._errors"


def _nested(jaxpr: Any) -> Iterator[Any]:
    """Open and closed jaxprs are two classes in some releases of JAX, and one in others."""
    yield jaxpr
    for step in jaxpr.eqns:
        for part in jax.tree.leaves(step.params):
            if hasattr(part, "eqns"):
                yield from _nested(part)


def _constants(outermost: Any) -> Iterator[Any]:
    for jaxpr in _nested(outermost):
        yield from getattr(jaxpr, "consts", ())
        atoms = [*(x for step in jaxpr.eqns for x in step.invars), *jaxpr.outvars]
        yield from (x.val for x in atoms if isinstance(x, Literal) and np.shape(x.val))
