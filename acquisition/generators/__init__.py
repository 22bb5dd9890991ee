"""Function generators as sources: SCPI models through pyvisa, two serial ones through pyserial."""

from acquisition.generators.scpi import VisaGenerator
from acquisition.generators.serial_models import serial_generator

__all__ = ["VisaGenerator", "serial_generator"]
