from contextlib import ExitStack

import pytest

from acquisition.cameras import GenICamCamera
from acquisition.devices import Timing
from simulators.producer import VirtualCamera
from tests.simulators.producer.fixtures import cti  # noqa: F401


@pytest.fixture(autouse=True)
def own_locks(monkeypatch, tmp_path):
    """Tests that run at the same time all open genicam's one sample camera."""
    monkeypatch.setenv("COATWAVE_LOCKS", str(tmp_path / "locks"))


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def virtual(cti, stack):  # noqa: F811
    def make(model="generic", shape=(12, 80), **options):
        options.setdefault("arming_time", 0.0)  # seconds at each start
        return stack.enter_context(VirtualCamera(cti, model, shape=shape, **options))

    return make


@pytest.fixture
def connect(stack):
    """Connect a driver. From then on the virtual camera sends only what the test has it send."""

    def make(device, timing=Timing.PATCH, **options):
        camera = stack.enter_context(GenICamCamera(producer=device.producer, **options))
        camera.connect(timing)
        device.film = None
        return camera

    return make
