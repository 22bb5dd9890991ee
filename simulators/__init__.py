"""One simulated bench, and instruments that speak the real protocols."""

from simulators.bench import Bench
from simulators.motion import Motion
from simulators.parts import STEPS, part
from simulators.presets import PRESETS, Preset
from simulators.sample import Coat, Sample
from simulators.signal import Signal
from simulators.world import EVERYDAY, IDEAL, CameraFlaws, World, random_world

__all__ = [
    "EVERYDAY",
    "IDEAL",
    "PRESETS",
    "STEPS",
    "Bench",
    "CameraFlaws",
    "Coat",
    "Motion",
    "Preset",
    "Sample",
    "Signal",
    "World",
    "part",
    "random_world",
]
