import itertools
from dataclasses import replace

import numpy as np
import pytest

from inversion import Layer, Stack, Substrate, invert, planning, response_and_slope

STEEL = Substrate("steel", 13000)
PAINT = Layer("paint", 60e-6, bounds=(20e-6, 150e-6), diffusivity=1.2e-7, effusivity=600)
PRIMER = Layer("primer", 40e-6, bounds=(20e-6, 80e-6), diffusivity=3e-7, effusivity=1500)
HERTZ = np.geomspace(0.5, 120, 20)


def candidates(stack, harmonics=(1,), hertz=HERTZ):
    frequencies = np.outer(hertz, harmonics)
    slopes = response_and_slope(stack, frequencies.ravel(), planning.design_points(stack))[1]
    slopes = slopes.transpose(1, 2, 0).reshape(*frequencies.shape, -1, len(stack.fitted))
    return planning.Candidates(
        stack,
        hertz,
        harmonics,
        settling=2 / hertz,
        shortest=3 / hertz,
        slopes=slopes,
        noise=1e-5 * frequencies[..., None] * np.ones(slopes.shape[:3]),
        pooled_noise=1e-8 * frequencies,
        terms=np.zeros(2 * frequencies.shape),
        floor=1e-8,
        short_window_cost=np.ones_like,
    )


def search(stack, seconds, least_span=1.0, **changes):
    scale = planning.percent_scale(stack, planning.design_points(stack))
    loss = planning.overall_loss(scale)
    return planning.Search(candidates(stack, **changes), loss, seconds, least_span)


def test_predicted_uncertainty_is_the_scatter_of_the_fit():
    stack, bursts, windows = Stack([PAINT, PRIMER], STEEL), [3, 8, 13], np.array([20, 30, 40.0])
    predicted = candidates(stack).stds(np.array([bursts]), windows[None])[0][0, 0]

    noise = np.sqrt(1e-5 * HERTZ[bursts] / windows + 1e-8)
    phase = np.angle(response_and_slope(stack, HERTZ[bursts])[0])
    noisy = phase + noise * np.random.default_rng(1).standard_normal((3000, 3))
    fit = invert(stack, HERTZ[bursts], noisy.T, noise)
    assert predicted == pytest.approx([*fit.thickness.std(axis=1), fit.total.std()], rel=0.06)


def test_a_term_that_acts_as_thickness_does_stays_and_another_is_told_apart():
    known = candidates(Stack([PAINT], STEEL), (1, 3))
    slopes = known.slopes[:, :, 0, 0]

    def systematic(error):
        found = replace(known, terms=np.multiply.outer(error, error))
        return found.stds(np.array([[4, 9]]), np.full((1, 2), 1e3))[1][0, 0]

    assert systematic(2e-6 * slopes) == pytest.approx(2e-6, rel=0.01)
    assert systematic(np.full(slopes.shape, 0.01)) < 0.2e-6


@pytest.mark.parametrize("seconds", [4.0, 30.0])
def test_search_is_as_good_as_trying_every_pair(seconds):
    finder = search(Stack([PAINT], STEEL), seconds)
    pairs = np.array(list(itertools.combinations(range(len(HERTZ)), 2)))
    best = min(
        finder.losses(pairs, np.tile([share, 1 - share], (len(pairs), 1))).min()
        for share in np.linspace(0.15, 0.85, 15)
    )
    assert next(finder.designs(2, 2)).loss < best + 0.02


def test_designs_keep_their_time_separation_and_span():
    finder = search(Stack([PAINT, PRIMER], STEEL), 12.0, least_span=20.0)
    designs = list(finder.designs(3, 5))
    assert [len(design.bursts) for design in designs] == [3, 4, 5]
    for design in designs:
        periods = finder.periods(design)
        hertz, counts = HERTZ[list(periods)], np.array(list(periods.values()))
        assert 11.8 < ((counts + 2) / hertz).sum() <= 12.0 + 1e-9
        assert counts.min() >= 3
        assert (hertz[1:] / hertz[:-1]).min() >= planning.SEPARATION
        assert hertz[-1] / hertz[0] >= 20


def test_bursts_that_share_a_harmonic_clash():
    known = candidates(Stack([PAINT], STEEL), (1, 3), np.array([1.0, 3.0, 5.0]))
    assert known.clashes[0].tolist() == [True, True, False]


def test_no_design_where_the_time_is_too_short():
    assert list(search(Stack([PAINT], STEEL), 0.05).designs(2, 4)) == []


@pytest.mark.parametrize("count", [1, 2, 3, 4, 8])
def test_points_begin_with_the_nominal_and_reach_the_bounds(count):
    layers = [
        Layer(f"{n}", 60e-6, bounds=(20e-6, 150e-6), diffusivity=1e-7, effusivity=600)
        for n in range(count)
    ]
    points = planning.design_points(Stack(layers, STEEL))
    assert points[:, 0] == pytest.approx([60e-6] * count)
    assert points.min(axis=1) == pytest.approx([20e-6] * count)
    assert points.max(axis=1) == pytest.approx([150e-6] * count)


def test_a_bound_of_zero_gives_a_finite_design():
    bare = Layer("paint", 60e-6, bounds=(0, 150e-6), diffusivity=1.2e-7, effusivity=600)
    assert np.isfinite(next(search(Stack([bare], STEEL), 20.0).designs(2, 2)).loss)
