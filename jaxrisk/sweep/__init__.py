"""One function over many scenarios, in bounded memory, on every device and across machines."""

from jaxrisk.sweep._grid import Grid, stack
from jaxrisk.sweep._result import Result
from jaxrisk.sweep._run import run

__all__ = ["Grid", "Result", "run", "stack"]
