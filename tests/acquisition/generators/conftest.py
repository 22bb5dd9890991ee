import pytest

from acquisition.generators import generator


@pytest.fixture
def unhurried(monkeypatch):
    """For tests that count words: on a loaded machine, neither an answer nor a burst is late."""
    monkeypatch.setattr(generator, "FRESH_SECONDS", 60.0)
    monkeypatch.setattr(generator, "BRIEF_WAIT", 0.5)
