"""What the other packages of jaxrisk use of this one. It is not public, and may change."""

from jaxrisk.io._model_files.aggregate import read_aggregate
from jaxrisk.io._model_files.life import Case
from jaxrisk.io._model_files.opening import open_model
from jaxrisk.io._model_files.portfolio import Group, Portfolio
from jaxrisk.io._model_files.reported import comparison_table
from jaxrisk.io._model_files.ruin import read_ruin
from jaxrisk.io._model_files.schema import Context, ModelError, Node
from jaxrisk.io._model_files.studies import Calibration, Change, Sweep, Vocabulary, read_studies
from jaxrisk.io._names import suggest
from jaxrisk.io._results.write import RESULTS_FORMAT, Table, sha256, write_results
from jaxrisk.io._tables.sheet import BadRows
from jaxrisk.io._tables.text import decode

__all__ = [
    "RESULTS_FORMAT",
    "BadRows",
    "Calibration",
    "Case",
    "Change",
    "Context",
    "Group",
    "ModelError",
    "Node",
    "Portfolio",
    "Sweep",
    "Table",
    "Vocabulary",
    "comparison_table",
    "decode",
    "open_model",
    "read_aggregate",
    "read_ruin",
    "read_studies",
    "sha256",
    "suggest",
    "write_results",
]
