"""Labels of equal values, by each of the routes that their number chooses."""

import numpy as np
import pytest

from instrusim.numerics.grouping import first_of_each, label_close, label_rows


@pytest.mark.parametrize("spread", [3, 10**4, 10**15])
def test_rows_are_numbered_in_lexical_order(spread):
    rows = np.random.default_rng(1).integers(-spread, spread, (60, 2))[np.arange(500) % 60]
    assert np.array_equal(label_rows(*rows.T), np.unique(rows, axis=0, return_inverse=True)[1].ravel())


@pytest.mark.parametrize("count", [300, 120_000])
def test_close_values_share_a_label(count):
    random = np.random.default_rng(1)
    whole = random.permutation(count) // 3
    assert np.array_equal(label_close(whole + random.uniform(0, 1e-6, count), 1e-5), whole)


def test_a_missing_label_points_at_no_row():
    assert first_of_each(np.array([3, 0, 3, 0, 1])).tolist() == [1, 4, 5, 0]
