"""Which of a burst's overlapping windows a reader gets, by how long it takes over each."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from coatwave.measuring.window import fill

HOP, LENGTH = 0.8, 3.5  # s
SPANS = [(HOP * k, HOP * k + LENGTH) for k in range(55)]


def read(seconds_for_each):
    """The spans that were handed over, each with its age when the reader was done with it."""
    clock, got = 0.0, []

    def blocks():
        nonlocal clock
        for end in np.arange(0.2, SPANS[-1][1] + 0.2, 0.2):
            clock = max(clock, end)
            yield None, np.array([end])

    def new_window(span):
        return SimpleNamespace(span=span, add=lambda frames, times: None)

    def lag(now):
        return clock - now

    for window in fill(blocks(), SPANS, new_window, lag):
        clock += seconds_for_each
        got.append((window.span, clock - window.span[1]))
    return got


def test_a_quick_reader_gets_every_window():
    assert [span for span, _ in read(0.7)] == SPANS


@pytest.mark.parametrize("seconds", [0.9, 1.1, 1.4, 2.0])
def test_a_slow_reader_is_kept_busy_with_fresh_windows_and_no_frame_goes_unseen(seconds):
    spans, ages = zip(*read(seconds), strict=True)
    assert len(spans) >= 0.9 * len(SPANS) * HOP / seconds
    assert max(ages) <= seconds + HOP + 0.2
    assert all(later[0] <= earlier[1] for earlier, later in pairwise(spans))
    assert spans[-1] == SPANS[-1]
