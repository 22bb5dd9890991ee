"""The lock-in that follows a travelling part, at 640 × 512 and 200 frames/s."""

import sys
import time

import cv2
import numpy as np

from coatwave.measuring.travelling import Course, Passage
from coatwave.measuring.window import Light
from coatwave.run import Measured
from processing.motion import transient
from processing.motion.lanes import Lighting
from processing.motion.travel import MovingLockIn
from processing.reference import PhaseMap
from processing.threads import single_threaded_blas

HEIGHT, WIDTH, RATE, FRAMES, BLOCK = 512, 640, 200.0, 512, 32
FREQUENCY, HARMONICS, SPEED = 6.7, (1, 3), 730.0  # pixels/s
LIGHT = np.pad(np.ones((HEIGHT, WIDTH - 120), np.float32), [(0, 0), (60, 60)])
TIMES = np.arange(FRAMES) / RATE


def film() -> np.ndarray:
    rng = np.random.default_rng(0)
    size = (HEIGHT, WIDTH + int(SPEED * TIMES[-1]) + 2)
    web = cv2.GaussianBlur(rng.normal(30000, 80, size).astype(np.float32), (0, 0), 1.5)
    frames = np.empty((FRAMES, HEIGHT, WIDTH), np.uint16)
    for frame, moment in zip(frames, TIMES, strict=True):
        shift = np.array([[1, 0, SPEED * moment - size[1] + WIDTH], [0, 1, 0]])
        wave = np.float32(50 * np.cos(2 * np.pi * FREQUENCY * moment))
        frame[:] = cv2.warpAffine(web, shift, (WIDTH, HEIGHT)) + wave * LIGHT + 0.5
    return frames


def plain(frames: np.ndarray) -> np.ndarray:
    """The same sums: shift each frame back with OpenCV, and add it to each term with NumPy."""
    sums = np.zeros((3 + 2 * len(HARMONICS), HEIGHT, WIDTH + int(SPEED * TIMES[-1]) + 1), "f4")
    u = np.linspace(-1, 1, WIDTH - 120, dtype=np.float32)
    for frame, moment in zip(frames, TIMES, strict=True):
        whole, fraction = divmod(SPEED * moment, 1)
        shift = np.array([[1, 0, -fraction - 60], [0, 1, 0]])
        back = cv2.warpAffine(frame.astype("f4"), shift, (len(u), HEIGHT), flags=cv2.INTER_CUBIC)
        angles = 2 * np.pi * FREQUENCY * moment * np.array(HARMONICS)
        terms = [np.float32(1), u, u**2, *np.cos(angles).astype("f4"), *np.sin(angles).astype("f4")]
        first = sums.shape[2] - WIDTH - int(whole) + 60
        for total, term in zip(sums, terms, strict=True):
            total[:, first : first + len(u)] += term * back
    return sums


def ours(frames: np.ndarray, lighting: Lighting) -> None:
    lock_in = MovingLockIn(lighting, FREQUENCY, HARMONICS)
    for start in range(0, FRAMES, BLOCK):
        times = TIMES[start : start + BLOCK]
        turned = np.array([lighting.turned(frame) for frame in frames[start : start + BLOCK]])
        lock_in.add(turned, times, SPEED * times)


def whole(frames: np.ndarray, course: Course) -> float:
    """From the frames to the phases, stretch by stretch. Gives the speed that was found."""
    passage = Passage(course, Light(FREQUENCY, "square", HARMONICS), (0, TIMES[-1]), None)
    for start in range(0, FRAMES, BLOCK):
        passage.add(frames[start : start + BLOCK], TIMES[start : start + BLOCK])
        is_last = start + BLOCK >= FRAMES
        if (passage.lock_in.ready > WIDTH or is_last) and (stretch := passage.take(last=is_last)):
            passage.rows(stretch, np.ones(stretch.level.shape, bool))
    return float(np.mean([speed for speed, _ in passage.odometer.seen]))


@single_threaded_blas()
def main() -> int:
    wave = PhaseMap(50 * LIGHT, np.zeros(LIGHT.shape), np.full(LIGHT.shape, 0.01))
    rows = [Measured(k * FREQUENCY, wave, np.zeros(LIGHT.shape, np.uint16)) for k in HARMONICS]
    course, frames = Course(rows, [0.0, 0.0], 0.0, lambda: None, 1e-3), film()
    transient.warm_up()
    jobs = {
        "OpenCV and NumPy": lambda: plain(frames),
        "the moving lock-in": lambda: ours(frames, course.lighting),
        "with the speed from the images, to phases": lambda: whole(frames, course),
    }
    best = dict.fromkeys(jobs, np.inf)
    for _ in range(3):
        for name, job in jobs.items():
            started = time.perf_counter()
            found = job()
            best[name] = min(best[name], time.perf_counter() - started)
    slow, fast, complete = best.values()
    for name, seconds in best.items():
        print(f"{name}: {FRAMES / seconds:.0f} frames/s")
    print(
        f"The lock-in is {slow / fast:.1f} times as fast. Speed: {found:.1f} of {SPEED:g} pixels/s."
    )
    return int(slow / fast < 3 or FRAMES / complete < RATE)


if __name__ == "__main__":
    sys.exit(main())
