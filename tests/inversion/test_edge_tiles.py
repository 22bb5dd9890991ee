"""The tiles and blurs of `inversion.edges`, against SciPy's filters on the whole image."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, maximum_filter

from inversion.edges.spreading import blurs
from inversion.edges.tiles import Tiles

SHAPE = (75, 101)  # no multiple of a tile


def tiles_at(*pixels):
    edge = np.zeros(SHAPE, bool)
    edge[*np.transpose(pixels)] = True
    return Tiles.covering(edge, edge, 1, SHAPE)


@pytest.fixture(params=[[(40, 50)], [(0, 0), (74, 100), (20, 70)]], ids=["middle", "corners"])
def tiles(request):
    return tiles_at(*request.param)


def test_what_is_cut_is_pasted_in_its_place():
    images, tiles = np.random.default_rng(0).random((2, *SHAPE)), tiles_at((20, 40), (74, 100))
    expected = np.zeros_like(images)
    for tile in np.s_[:, 16:32, 32:48], np.s_[:, 64:, 96:]:
        expected[tile] = images[tile]
    assert np.array_equal(tiles.paste(tiles.cut(images)), expected)
    assert tiles.inside.sum() == 16 * 16 + 11 * 5


def test_the_largest_value_nearby(tiles):
    values = tiles.cut(np.random.default_rng(0).random((2, *SHAPE), np.float32))
    expected = tiles.cut(maximum_filter(tiles.paste(values), (1, 7, 7)))
    assert np.array_equal(tiles.largest_nearby(values, 3), expected)


def test_blurs_are_gaussian_and_see_the_light_outside_the_tiles(tiles):
    light = 1 + gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 1.5)
    light[:, 70:] *= 0.4
    blurred = blurs(light.astype(np.float32), tiles)
    for index in range(2, 12):  # SciPy samples its Gaussian, which is wrong under a pixel
        expected = gaussian_filter(light, 0.4 * 1.7**index, truncate=6) / light - 1
        assert blurred[:, index] == pytest.approx(tiles.cut(expected), abs=2e-4)
