"""How much a file may ask for. Each limit is far above real use, and is checked before the work."""

from jaxrisk._core.arrays import require_count

LIMITS = {
    "bytes in a table": 1_000_000_000,  # For a workbook, once unpacked.
    "bytes in an XML file": 50_000_000,
    "bytes in a model file": 1_000_000,
    "rows": 20_000_000,
    "columns": 2_000,
    "cells in a sheet": 100_000_000,  # Up to its last row and column, filled or not.
    "years of age or duration": 1_000,
    "payments a year": 1_000,
    "states": 200,
    "groups of policies": 1_000,
    "scenarios": 10_000_000,
    "regimes or counts": 200,
    "mesh elements": 512,
    "cells of a transform": 2**22,
    "points on a curve": 10_000,
    "levels of nesting": 40,
}


def require_format(version: object, latest: int) -> None:
    """A release reads its own format and every earlier one."""
    if require_count(version, "format") > latest:
        raise ValueError(
            f"format is {version}, but this release reads up to {latest}. Upgrade jaxrisk."
        )


def require_within(what: str, count: float, where: object) -> None:
    if count > LIMITS[what]:
        raise ValueError(f"{where}: {count:,.0f} {what} is over the limit of {LIMITS[what]:,}.")
