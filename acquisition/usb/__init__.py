"""USB thermal cameras through OpenCV: one driver, and a table of models."""

from acquisition.usb.driver import UsbCamera
from acquisition.usb.models import MODELS

__all__ = ["MODELS", "UsbCamera"]
