"""USB thermal cameras behind the real OpenCV, pyusb and pyserial, fed by the bench. Linux only."""

from simulators.usb.camera import KINDS, StandInCamera
from simulators.usb.v4l2 import is_preloaded, preloading

__all__ = ["KINDS", "StandInCamera", "is_preloaded", "preloading"]
