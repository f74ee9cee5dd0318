"""Comparisons that fail on NaN.

NumPy's own take NaN to equal NaN, so two solvers that both fail would seem to agree.
"""

import numpy as np


def assert_close(actual, expected, rtol=1e-7, atol=0, *, nan_ok=False, err_msg=""):
    """As `numpy.testing.assert_allclose`. With `nan_ok`, NaN must stand in the same places."""
    if not nan_ok:
        _assert_no_nan(actual, expected, err_msg)
    np.testing.assert_allclose(actual, expected, rtol, atol, err_msg=err_msg)


def assert_same(actual, expected, *, nan_ok=False, err_msg=""):
    """As `assert_close`, for values that are exactly equal."""
    if not nan_ok:
        _assert_no_nan(actual, expected, err_msg)
    np.testing.assert_array_equal(actual, expected, err_msg=err_msg)


def _assert_no_nan(actual, expected, err_msg):
    for name, values in ("actual", np.asarray(actual)), ("expected", np.asarray(expected)):
        if np.any(values != values):
            raise AssertionError(f"The {name} value holds NaN: {values}. {err_msg}".strip())
