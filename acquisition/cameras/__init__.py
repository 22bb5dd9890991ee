"""Infrared cameras that speak GenICam."""

from acquisition.cameras.driver import GenICamCamera

__all__ = ["GenICamCamera"]
