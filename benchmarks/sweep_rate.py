"""The highest 640×512 frame rate that a sweep sustains through harvesters and the test producer.

A rate counts if no frame is lost and the lock-in ends under half a second behind the camera, so
that no buffer hides a backlog. The simulated camera is another process on the same cores.
"""

import itertools
import multiprocessing
import tempfile
import threading
import time
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

import coatwave
from coatwave.config.recipe import Recipe
from coatwave.examples import DEFAULT, example_text
from coatwave.measuring.session import connected
from coatwave.run.raw_frames import Spool
from simulators.instruments import serve
from simulators.producer import Acquisition, VirtualCamera, build

SHAPE = (512, 640)
RATES = (100, 200, 300, 400, 500, 600, 700, 800, 1000, 1200, 1500, 2000)
PERIODS = 56  # of 9.3 Hz: 6 s
MOST_BACKLOG = 0.5  # s

RIG = """
[camera]
producer = '{producer}'
exposure = "0.1 ms"
frame_rate = "{rate} Hz"
[generator]
resource = "{resource}"
[source]
kind = "led"
off_level = "0 V"
max_level = "2 V"
input_impedance = "high"
"""


def _instruments(folder: str, pipe: Connection) -> None:
    images = np.random.default_rng(0).integers(8000, 8010, (7, *SHAPE), dtype=np.uint16)
    fired = threading.Event()

    def film(acquisition: Acquisition) -> None:
        fired.clear()
        while camera.trigger is not None and acquisition.running and not fired.wait(0.01):
            pass
        start, rate = time.monotonic(), camera.frame_rate
        for number in itertools.count():
            time.sleep(max(0.0, start + number / rate - time.monotonic()))
            if not acquisition.running:
                return
            acquisition.send(images[number % len(images)], start + number / rate)

    with (
        VirtualCamera(build(folder), shape=SHAPE, film=film) as camera,
        serve("33522B", on_trigger=fired.set) as generator,
    ):
        pipe.send({"producer": camera.producer, "resource": generator.resource})
        pipe.recv()


def _sustains(folder: Path, addresses: dict[str, str], rate: int, keep_frames: bool) -> bool:
    (folder / "rig.toml").write_text(RIG.format(rate=rate, **addresses), encoding="utf-8")
    stack = example_text(DEFAULT).partition("[sweep]")[0]
    recipe = Recipe.from_text(f'{stack}[sweep]\nfrequencies = ["9.3 Hz"]\nperiods = {PERIODS}')
    spool, delays = Spool(folder / "run.nc"), []
    try:
        with connected(recipe, coatwave.load_rig(folder / "rig.toml")) as session:
            (measured,) = session.measure(
                session.steps[0],
                lambda seconds: delays.append(time.monotonic() - seconds),
                partial(spool.burst, 0, None) if keep_frames else None,
            )
    except coatwave.DeviceError:
        return False
    finally:
        spool.discard()
    return measured.counts.lost == 0 and delays[-1] - min(delays) < MOST_BACKLOG


def main() -> None:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    with tempfile.TemporaryDirectory() as folder:
        process = context.Process(target=_instruments, args=(folder, theirs), daemon=True)
        process.start()
        sustains = partial(_sustains, Path(folder), ours.recv())
        for keep_frames, label in ((False, "without raw frames"), (True, "with --keep-frames")):
            rates = itertools.takewhile(partial(sustains, keep_frames=keep_frames), RATES)
            print(f"Sweep, 640×512, {label}: {max(rates, default=0)} frames/s", flush=True)
        ours.send("done")
        process.join()


if __name__ == "__main__":
    main()
