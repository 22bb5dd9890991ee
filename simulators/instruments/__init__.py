"""Function generators that speak their own protocols on a loopback socket or a pty.

They share nothing with the drivers, and know only one spelling of each command.
"""

from simulators.instruments.instrument import Instrument
from simulators.instruments.models import MODELS, serve

__all__ = ["MODELS", "Instrument", "serve"]
