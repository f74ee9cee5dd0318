"""A claim law fitted above a reporting threshold, on the same footing as the model's rate.

A fit gives the ground-up law, of all losses. A rate that counts only the reported claims needs the
law of those, which is the ground-up law truncated at the threshold.
"""

import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array

from jaxrisk import distributions as dist
from jaxrisk.io._model_files.schema import Context, Node, Reader, among
from jaxrisk.io._names import fold
from jaxrisk.io._readers.claims import claim_rate
from jaxrisk.io._results.write import Table
from jaxrisk.io._tables.sheet import Sheet

# A model and a file disagree if they are apart by this share and by this many standard errors.
_SHARE, _STANDARD_ERRORS = 0.1, 2.0
_COLUMNS = {"law": pl.String, "quantity": pl.String, "model": pl.Float64, "file": pl.Float64}


def rate_counts(node: Node) -> str:
    return among(node, ["reported", "all"], "choice of claims")


class Footing(NamedTuple):
    is_reported: bool  # Whether the model's claims are those that reach the threshold.
    is_known: bool
    note: str  # For the account of how the file was read.


class Claims(NamedTuple):
    """The data of the fitted law at `node`. `options` say how `file` was read."""

    node: Node
    file: str
    options: dict[str, Any]
    sample: np.ndarray
    threshold: float | None
    cap: float | None

    def footing(self, stated: str | None) -> Footing:
        """Which claims the rate counts: as `stated`, or these if it is counted from their rows."""
        if self.threshold is None:
            if stated is not None:
                raise ValueError("rate_counts needs the threshold from which claims are reported.")
            return Footing(False, True, "")
        is_counted = self._is_counted()
        if is_counted and stated == "all":
            raise ValueError(
                f'rate_counts is "all", but the rate is counted from {self.file}, which has only '
                f"the claims from {self.threshold:g} up. Leave rate_counts out, or give the rate "
                "of all losses as a number."
            )
        if is_counted or stated == "reported":
            note = f". The law and the rate are of the claims reported from {self.threshold:g} up"
            return Footing(True, True, note)
        note = f". The law and the rate are of all losses, also those below {self.threshold:g}"
        return Footing(False, stated is not None, note + " (assumed)" * (stated is None))

    def compare(
        self, law: dist.Law, footing: Footing, sheet: Sheet, read_rate: Reader
    ) -> list[tuple[str, float, float | None]]:
        """Quantities of the ground-up `law` and of the file. It warns where they disagree."""
        place = f"{self.node.context.file}: {self.node.path}"
        cap = math.inf if self.cap is None else self.cap
        share, mean, overall = np.asarray(_means(law, self.threshold, self.cap)).tolist()
        if not footing.is_known and share < 1 - 1e-9 and self._holder() is not None:
            warnings.warn(
                f"{place} is the law of all losses, of which {100 * share:.3g}% reach the "
                f"threshold {self.threshold:g}, so the rate is taken to count all losses too. If "
                "it counts only the reported claims, the risk is understated: set rate_counts = "
                '"reported". If not, set rate_counts = "all".',
                stacklevel=1,
            )
        amounts = np.minimum(self.sample, cap)
        which = "claim" if self.threshold is None else "reported claim"
        capped = "" if self.cap is None else f", capped at {cap:g}"
        error = amounts.std() / math.sqrt(amounts.size)
        rows: list[tuple[str, float, Any, Any]] = []
        rows.append((f"mean {which}{capped}", mean, float(amounts.mean()), error))
        if (given := self._rate()) is not None and self._is_whole_law():
            rate = float(given.reread(read_rate, {}))
            total = rate * mean * (1 if footing.is_reported else share)
            years = amounts.size / rate if self._is_counted() else self._years(sheet)
            observed = amounts.sum() / years if years else None
            # The variance of a compound Poisson total is estimated by the sum of the squares.
            error = np.linalg.norm(amounts) / years if years else None
            rows.append((f"yearly total of {which}s{capped}", total, observed, error))
        for name, model, observed, error in rows:
            if observed is None:
                continue
            if not abs(model - observed) <= max(_SHARE * observed, _STANDARD_ERRORS * error):
                warnings.warn(
                    f"{place}: the {name} is {model:,.6g} in the model, but {observed:,.6g} in "
                    f"{sheet.name}. Check the kind of law, the threshold and the rate.",
                    stacklevel=1,
                )
        if self.threshold is not None and not footing.is_reported:
            rows.append(("mean of all losses", overall, None, None))
        return [row[:3] for row in rows]

    def _keys(self) -> list[str]:
        """The keys that lead from the model's `claims` down to this law, the last first."""
        keys = [fold(part.partition("[")[0]) for part in reversed(self.node.path.split("."))]
        return keys[: keys.index("claims")] if "claims" in keys else keys

    def _holder(self) -> Node | None:
        """The table whose `claims` this law is a part of. A law of waiting times has none."""
        node = self.node
        while node.parent is not None and fold(node.path.rpartition(".")[2]) != "claims":
            node = node.parent
        return node.parent

    def _rate(self) -> Node | None:
        if (holder := self._holder()) is None:
            return None
        return next(
            (_entry(holder, key) for key in ("claim_rate", "rate") if holder.has(key)), None
        )

    def _is_whole_law(self) -> bool:
        """Whether every claim is drawn from this law, though it may then be scaled or layered."""
        return set(self._keys()) <= {"law"}

    def _is_counted(self) -> bool:
        """Whether the rate is counted from the very rows that are fitted."""
        rate = self._rate()
        # The tail of a spliced law is an excess over its own threshold, and not a claim.
        if rate is None or not rate.has("file") or "tail" in self._keys():
            return False

        def rows(table: Node) -> list[Any]:
            keys = ["file", "sheet", "where", "count"]
            file, *rest = (_entry(table, key).value if table.has(key) else None for key in keys)
            path = self.node.context.file.parent / Path(str(file).replace("\\", "/")).expanduser()
            return [path.resolve(), *(fold(x) if isinstance(x, str) else x for x in rest)]

        return rows(rate) == rows(self.node)

    def _years(self, sheet: Sheet) -> float | None:
        """For how long the claims were observed, if the file has a column of dates."""
        if (column := sheet.find("date", "year")) is None:
            return None
        try:
            # The model does not use this column, so a fault in it only ends the comparison.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                dates, yearly, _ = self.node.context.load(
                    claim_rate, self.file, **self.options | {"column": column}
                )
        except ValueError:
            return None
        return self.sample.size / yearly if dates.accepted().all() and yearly else None


def comparison_table(context: Context) -> Table:
    rows = [(path, *row) for path, found in context.comparisons.items() for row in found]
    return Table(pl.DataFrame(rows, _COLUMNS, orient="row"), {})


def _entry(table: Node, key: str) -> Node:
    return table.child(next(name for name in table.value if fold(name) == fold(key)))


@jax.jit
def _means(law: dist.Law, threshold: Array | None, cap: Array | None) -> Array:
    """The share of losses that are reported, their mean up to the cap, and the mean of all."""
    reported = dist.Truncated(law, lower=threshold)
    mean = reported.mean() if cap is None else reported.limited_mean(cap)
    return jnp.stack([reported._probability(), mean, law.mean()])
