"""The function of a sweep, compiled for one block and spread over the local devices."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxrisk._core.checks import Status
from jaxrisk.sweep._grid import Grid
from jaxrisk.sweep._program import calls_python, digest, largest_array


class Kernel:
    """It serves any grid that differs from `grid` only in its varying numbers."""

    def __init__(
        self, f: Callable[..., Any], grid: Grid, moving: tuple[int, ...], by_name: bool
    ) -> None:
        self._f, self._axes, self._moving, self._by_name = f, grid._axes, moving, by_name
        one = [
            jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), axis.varying)
            for axis in self._axes
        ]
        # Traced once, for its shapes, its fingerprint and the block alike.
        self._scenario = jax.jit(self._outputs)
        self._traced = self._scenario.trace(one)
        self.outputs = self._traced.out_info

    def working_bytes(self) -> int:
        """A guess at the memory for one scenario: a few times the largest array that it makes."""
        return 4 * largest_array(self._traced)

    def compile_for(self, block: tuple[int, ...]) -> None:
        self._block, self._widest = block, int(np.argmax(block))
        self._devices = jax.local_devices()[: block[self._widest]]
        self._compiled = jax.jit(self._spread(self._mapped()))

    def solve(self, grid: Grid, positions: list[np.ndarray]) -> Any:
        """The outputs for a block. A place past the end of an axis repeats its last scenario."""
        arguments = []
        for place, (axis, wanted) in enumerate(zip(grid._axes, positions, strict=True)):
            if place == self._widest:
                wanted = np.pad(wanted, (0, -len(wanted) % len(self._devices)), "edge")
            arguments.append(axis.take(np.minimum(wanted, axis.size - 1)))
        found = self._compiled(arguments)
        return jax.tree.map(lambda x: np.asarray(x)[tuple(map(slice, self._block))], found)

    def fingerprint(self, grid: Grid) -> str:
        """It changes with the scenarios, the code of `f`, and all that `f` closes over."""
        return digest(self._traced, jax.tree.leaves([x.varying for x in grid._axes]))

    def calls_python(self) -> bool:
        return calls_python(self._traced)

    def explain(self, grid: Grid, index: tuple[Any, ...]) -> str:
        """Why one scenario fails. Outside a transformation, a solver says so itself."""
        try:
            result = self._call(
                self._whole([x.take(i) for x, i in zip(grid._axes, index, strict=True)])
            )
        except ValueError as error:
            return str(error)
        leaves = jax.tree.leaves(result, is_leaf=lambda x: isinstance(x, Status))
        for status in (leaf for leaf in leaves if isinstance(leaf, Status)):
            if message := status.message((0,) * status.code.ndim):
                return message
        if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result)):
            return (
                "f gives NaN. If it calls a solver under jit, vmap or grad, that hides the reason."
            )
        if self._moving:
            return "The value is found, but it has no derivative here."
        return "It is NaN in a batch but not by itself, as happens at the edge of a tolerance."

    def _whole(self, varying: list[Any]) -> list[Any]:
        parts = zip(varying, self._axes, strict=True)
        return [jax.tree.map(jnp.asarray, eqx.combine(own, axis.shared)) for own, axis in parts]

    def _call(self, scenario: list[Any]) -> Any:
        if not self._by_name:
            return self._f(*scenario)
        return self._f(**{axis.name: x for axis, x in zip(self._axes, scenario, strict=True)})

    def _outputs(self, varying: list[Any]) -> tuple[Any, Any]:
        scenario = self._whole(varying)
        if not self._moving:
            return jax.tree.map(jnp.asarray, self._call(scenario)), None

        def with_value(moved: Any) -> tuple[Any, Any]:
            parts = zip(self._axes, scenario, strict=True)
            whole = [moved.get(axis.name, x) for axis, x in parts] if self._by_name else [moved]
            return (self._call(whole),) * 2

        at = {self._axes[place].name: scenario[place] for place in self._moving}
        at = jax.tree.map(lambda x: x.astype(float), at if self._by_name else scenario[0])
        gradient, value = jax.jacrev(with_value, has_aux=True)(at)
        return value, gradient

    def _mapped(self) -> Callable[[list[Any]], Any]:
        function = self._scenario
        for place in reversed(range(len(self._axes))):
            function = _along(function, place, len(self._axes), self._block[place] == 1)
        return function

    def _spread(self, function: Callable[[list[Any]], Any]) -> Callable[[list[Any]], Any]:
        if len(self._devices) == 1:
            return function
        # Each device solves its own part, so their loops need not keep in step.
        parts = [PartitionSpec(*["rows"] * (x == self._widest)) for x in range(len(self._axes))]
        return jax.shard_map(
            function,
            mesh=Mesh(np.array(self._devices), ("rows",)),
            in_specs=(parts,),
            out_specs=PartitionSpec(*[None] * self._widest, "rows"),
            check_vma=False,
        )


def _along(function: Callable[..., Any], place: int, count: int, is_single: bool) -> Any:
    if not is_single:
        return jax.vmap(function, ([0 if x == place else None for x in range(count)],))

    # Unbatched, a number is shared by the block, and what follows from it is found once.
    def single(varying: list[Any]) -> Any:
        own = jax.tree.map(lambda x: x[0], varying[place])
        found = function([*varying[:place], own, *varying[place + 1 :]])
        return jax.tree.map(lambda x: x[None], found)

    return single
