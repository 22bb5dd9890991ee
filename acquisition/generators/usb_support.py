"""What pyvisa-py needs for an instrument on USB, and which piece is missing."""

import sys
from contextlib import suppress
from typing import Any

_REINSTALL = "or install your generator maker's VISA library."


def load_libusb() -> Any:
    """pyusb's backend, or None. Once loaded it is also the one that pyvisa-py gets."""
    with suppress(ImportError, OSError):
        import usb.backend.libusb1

        if backend := usb.backend.libusb1.get_backend():
            return backend
        import libusb_package

        return libusb_package.get_libusb1_backend()
    return None


def missing_piece(address: Any) -> str:
    """The remedy for a parsed USB address that did not open."""
    try:
        import usb.core
    except ImportError:
        return f"USB needs the package pyusb. Run `pip install pyusb`, {_REINSTALL}"
    if (backend := load_libusb()) is None:
        return f"USB needs the library libusb. Run `pip install libusb-package`, {_REINSTALL}"
    try:
        vendor, product = int(address.manufacturer_id, 0), int(address.model_code, 0)
    except ValueError:
        return "Give its two USB ids in hexadecimal, as in USB0::0x0957::0x2C07::SERIAL::INSTR."
    with suppress(usb.core.USBError):
        if usb.core.find(idVendor=vendor, idProduct=product, backend=backend) is None:
            return (
                f"libusb sees no USB device {vendor:04x}:{product:04x}. Check its power, cable "
                "and address, and that its USB port is set to USBTMC."
            )
    if sys.platform == "win32":
        access = f"bind the WinUSB driver to it, for instance with Zadig, {_REINSTALL}"
    elif sys.platform == "linux":
        access = (
            f'put the udev rule SUBSYSTEM=="usb", ATTR{{idVendor}}=="{vendor:04x}", MODE="0666" '
            "into /etc/udev/rules.d/99-coatwave.rules, and plug it in again."
        )
    else:
        access = "close other programs that use it."
    return f"It is plugged in, but out of reach. If the serial number is right, {access}"
