import numpy as np
import pytest

from processing.pooling import label_sums, shared_variance


def test_rows_and_columns_add_what_a_regions_mean_scatters_beyond_independent_pixels():
    random = np.random.default_rng(0)
    mask = np.tri(12, 20, 3, dtype=bool)
    own, row, column = 1.0, 0.6, 0.3
    images = random.normal(0, own, (8000, 12, 20))
    images += random.normal(0, row, (8000, 12, 1)) + random.normal(0, column, (8000, 1, 20))
    independent = (own**2 + row**2 + column**2) / mask.sum()
    stated = independent + shared_variance(mask, row, column)
    assert stated == pytest.approx(images[:, mask].mean(axis=1).var(), rel=0.05)


@pytest.mark.parametrize("mask", [np.eye(4, dtype=bool), np.zeros((4, 4), bool)])
def test_pixels_that_share_no_row_or_column_gain_nothing(mask):
    assert shared_variance(mask, [0.1, 0.2], [0.3, 0.4]).tolist() == [0, 0]


def test_no_points_sum_to_zero():
    assert label_sums(np.empty((2, 0)), np.empty(0, int), 3).tolist() == [[0, 0, 0]] * 2
