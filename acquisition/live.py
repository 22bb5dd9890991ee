"""A live image, for aiming and focusing."""

from collections.abc import Callable, Iterator

from acquisition.burst import SILENCE_SECONDS
from acquisition.devices import Camera, Frame
from acquisition.errors import DeviceLost
from acquisition.plausibility import require_sound_frame

_MOST_SKIPPED = 4096  # frames; no camera buffers more, and a very fast one must not hold us here


def newest_frames(camera: Camera, watch: Callable[[], None]) -> Iterator[Frame]:
    """From a started camera that runs free. `watch` is called before each frame is taken."""
    while True:
        watch()
        frame = camera.read(2 * SILENCE_SECONDS + 3 / camera.info.frame_rate)
        if frame is None:
            raise DeviceLost(f"{camera.identity}: sends no frames. Check cable and power.")
        for _ in range(0 if camera.info.waits else _MOST_SKIPPED):
            if (newer := camera.read(0.0)) is None:
                break
            frame = newer
        require_sound_frame(camera, frame)
        yield frame
