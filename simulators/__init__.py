"""One simulated bench, and instruments that speak the real protocols."""

from simulators.bench import Bench
from simulators.parts import STEPS, part
from simulators.presets import PRESETS, Preset
from simulators.sample import Coat, Sample
from simulators.signal import Signal

__all__ = ["PRESETS", "STEPS", "Bench", "Coat", "Preset", "Sample", "Signal", "part"]
