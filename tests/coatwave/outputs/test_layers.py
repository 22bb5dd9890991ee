"""The overview of several layers."""

import numpy as np
import pytest

from coatwave import Flag
from coatwave.outputs.report import report_page
from coatwave.outputs.sections import section
from coatwave.run import LayerMap


def stack_with_a_thin_patch():
    """40 µm on 30 µm, of which 12 µm are left at y 16 to 20. One pixel of that row has no data."""
    top, primer, std = (np.full((24, 32), x * 1e-6) for x in (40, 30, 0.3))
    flags, primer[16:21, 8:12], primer[2, 2] = np.zeros((24, 32), np.uint16), 12e-6, 12e-6
    flags[18, 29:31], top[18, 29:31] = Flag.NO_SIGNAL, (1.0, np.nan)
    return [
        LayerMap("<b>top", top, std, flags),
        LayerMap("primer", primer, std, 0 * flags, failing=primer < 20e-6),
    ]


def test_the_cross_section_goes_through_the_largest_failing_area():
    cut = section(stack_with_a_thin_patch())
    primer, top = cut.bands
    assert cut.row == 18
    assert [primer.top[9], top.bottom[9], top.top[9], top.top[0]] == pytest.approx([12, 12, 52, 70])
    assert np.flatnonzero(primer.failing).tolist() == [8, 9, 10, 11]
    assert np.flatnonzero(top.flagged).tolist() == [29, 30]
    assert np.isfinite(top.top).all()
    assert 70 < cut.height < 140  # a flagged pixel does not set the scale


def test_only_a_report_on_several_layers_has_the_overview(two_layers, mapped):
    page = report_page(two_layers, "run.nc")
    assert "cross-section of the stack" in page
    assert page.partition("<h2>Layers</h2>")[2].count("no limits") == 3
    assert "cross-section" not in report_page(mapped, "run.nc")
