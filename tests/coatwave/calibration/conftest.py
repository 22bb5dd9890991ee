import pytest

from coatwave.calibration import workflow


@pytest.fixture
def no_plot(monkeypatch):
    """Drawing takes longer than calibrating, and a few tests are enough to cover it."""
    monkeypatch.setattr(workflow, "calibration_figure", lambda *arguments: None)
    monkeypatch.setattr(workflow, "png", lambda figure: b"")
