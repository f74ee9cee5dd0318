"""A problem as the mesh sees it: with its claim laws as tables, and a size for the mesh."""

import dataclasses

import equinox as eqx

from jaxrisk._numerics.space.tails import Tail
from jaxrisk.ruin._problem import Problem

ORDER = 12  # Nodes in each element.

_MOST_UNKNOWNS = 16_000  # In one dense system, whose matrix then takes 2 GB.
_MOST_REFINED = 2_600  # The finer mesh stops growing at so many unknowns.


class MeshProblem(Problem):
    claims: Tail
    gains: Tail
    is_fine: bool = eqx.field(static=True)

    @classmethod
    def tabulated(cls, problem: Problem, is_fine: bool) -> "MeshProblem":
        fields = {x.name: getattr(problem, x.name) for x in dataclasses.fields(problem)}
        chain = problem.chain
        found = cls(**fields, claims=chain.tails(1), gains=chain.tails(-1), is_fine=is_fine)
        if (unknowns := chain.width * found.elements * ORDER) > _MOST_UNKNOWNS:
            raise ValueError(
                f"{chain.width} regimes on this mesh make {unknowns} unknowns, and the limit "
                f"is {_MOST_UNKNOWNS}. Lower elements, or use fewer regimes."
            )
        return found

    @property
    def elements(self) -> int:
        count = self.resolution.elements or self._usual_elements()
        if not self.is_fine:
            return count
        wanted, most = (x // (self.chain.width * ORDER) for x in (_MOST_REFINED, _MOST_UNKNOWNS))
        return max(count, min(3 * count, max(wanted, count + count // 4), most))

    def _usual_elements(self) -> int:
        """Atoms and thresholds make kinks, and each kink takes an edge."""
        atoms = self.claims.atoms.shape[1]
        is_sample = atoms > 2 or (atoms > 0 and not self.claims.series.size)
        by_reserve = any(f.arity == 2 and f.uses(1) for f in self.chain.functions)
        return 28 + (20 if is_sample else 4 * atoms) + 8 * by_reserve
