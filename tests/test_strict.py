import jax.numpy as jnp
import numpy as np
import pytest

from tests.strict import assert_close, assert_same

both = pytest.mark.parametrize("compare", [assert_close, assert_same])


@both
@pytest.mark.parametrize(
    ("actual", "expected"),
    [
        (np.nan, np.nan),
        (jnp.array([1.0, jnp.nan]), [1.0, np.nan]),
        ([1.0, np.nan], 1.0),
        (1.0, [1.0, np.nan]),
        (complex(0, np.nan), complex(0, np.nan)),
        ([], np.nan),
    ],
)
def test_any_nan_fails(compare, actual, expected):
    with pytest.raises(AssertionError, match=r"(?s)holds NaN.*at age 40"):
        compare(actual, expected, err_msg="at age 40")


@both
def test_a_nan_that_is_asked_for_must_stand_in_its_place(compare):
    compare([1.0, np.nan, np.inf], [1.0, np.nan, np.inf], nan_ok=True)
    for actual in [1.0, 2.0], [np.nan, np.nan], [2.0, np.nan]:
        with pytest.raises(AssertionError, match="at age 40"):
            compare(actual, [1.0, np.nan], nan_ok=True, err_msg="at age 40")


def test_the_tolerances_are_relative_and_then_absolute():
    assert_close(1 + 5e-8, 1)
    assert_close(1001, 1000, 2e-3)
    assert_close(1e-3, 0, 0, 2e-3)
    for arguments in (1 + 2e-7, 1), (1e-300, 0), (1e-3, 0, 2e-3), (1001, 1000, 0, 2e-3):
        with pytest.raises(AssertionError, match="Not equal to tolerance"):
            assert_close(*arguments)


def test_the_same_means_to_the_last_bit():
    assert_same([1, 2], [1.0, 2.0])
    with pytest.raises(AssertionError, match="not equal"):
        assert_same(np.nextafter(1, 2), 1)
