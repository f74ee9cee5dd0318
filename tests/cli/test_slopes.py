"""How the command shows sensitivities."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxrisk.cli import _slopes


def test_a_sensitivity_that_is_not_known_is_named_and_never_drawn_as_zero():
    slopes = {"quantile": [2.0, np.nan], "mean": [None, None]}
    with pytest.warns(UserWarning, match="sensitivity to weight is NaN"):
        table = _slopes.table({"rate": 5.0, "weight": 1e-6}, slopes, dict.fromkeys(slopes, "EUR"))
    ax = _slopes.picture(table, "quantile").draw(ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["weight (not known)", "rate"]
