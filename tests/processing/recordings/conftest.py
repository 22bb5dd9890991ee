import pytest

from processing.recordings import recording as recording_module


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(recording_module, "_BLOCK_PIXELS", 200)
