"""Which video device is the camera, and why one does not open. Only Linux tells either."""

import errno
import os
import re
import struct
import sys
from contextlib import suppress
from pathlib import Path

from acquisition.errors import DeviceError, DeviceInUse

VIDEO_DEVICES = Path("/sys/class/video4linux")
_VIDIOC_QUERYCAP, _VIDIOC_REQBUFS = 0x80685600, 0xC0145608
_CAPTURES = 1  # among a node's capabilities


def node_of(device: int | str) -> str:
    return f"/dev/video{device}" if isinstance(device, int) else device


def canonical(device: int | str) -> int | str:
    """One name for a device, whether it was given by index, by path or by a link."""
    if isinstance(device, int):
        return device
    path = os.path.realpath(device)
    return int(found[1]) if (found := re.fullmatch(r"/dev/video(\d+)", path)) else path


def attached() -> dict[int, tuple[str, tuple[int, int]]]:
    """By index, the name and the USB ids of each camera. Its other nodes carry only metadata."""
    found = {}
    for node in sorted(VIDEO_DEVICES.glob("video*")):
        with suppress(OSError, ValueError):
            usb = (node / "device").resolve().parent
            vendor, product = (
                int((usb / name).read_text(), 16) for name in ("idVendor", "idProduct")
            )
            if int((node / "index").read_text()) == 0:
                name = (node / "name").read_text(errors="replace").strip()
                found[int(node.name.removeprefix("video"))] = (name, (vendor, product))
    return found


def the_only(name: str, usb_ids: tuple[tuple[int, int], ...]) -> int:
    """The index of the one camera with such ids."""
    matching = [index for index, (_, ids) in attached().items() if ids in usb_ids]
    if len(matching) != 1:
        raise DeviceError(f"Found {len(matching)} cameras of the model {name}. {choices()}")
    return matching[0]


def choices() -> str:
    """How to name the right device."""
    if sys.platform != "linux":
        return "Give its index as `device` under [camera]: try 0, 1 and 2."
    listing = ", ".join(f"{index} is {name!r}" for index, (name, _) in attached().items())
    return f"Check its cable, and `device` under [camera]. Attached: {listing or 'no USB camera'}."


def why_not_open(name: str, device: int | str) -> DeviceError:
    """The error for a device that OpenCV could not open or start. OpenCV gives no reason."""
    where = f"{name}: device {device}"
    if sys.platform != "linux":
        return DeviceError(
            f"{where} did not open. Close other programs that use the camera, allow desktop apps "
            "to use cameras in the privacy settings, and remove Topdon's own driver if it is "
            f"installed. {choices()}"
        )
    try:
        captures = _probe(node_of(device))
    except OSError as error:
        if error.errno == errno.EBUSY:
            return DeviceInUse(f"{where} is in use by another program. Close that program.")
        if error.errno in (errno.EACCES, errno.EPERM):
            return DeviceError(
                f"{where} may not be opened by this user. Run `sudo usermod -aG video $USER`, "
                "and log in again."
            )
        fault = "does not exist" if error.errno == errno.ENOENT else "is no camera"
        return DeviceError(f"{where} {fault}. {choices()}")
    fault = "sends no frames" if captures else "carries no images"
    return DeviceError(f"{where} {fault}. {choices()}")


def _probe(node: str) -> bool:
    """Whether the node can capture images. Raises OSError if it cannot be used."""
    import fcntl

    file = os.open(node, os.O_RDWR | os.O_NONBLOCK)
    try:
        capabilities = fcntl.ioctl(file, _VIDIOC_QUERYCAP, bytes(104))
        if not struct.unpack_from("I", capabilities, 88)[0] & _CAPTURES:
            return False
        # To ask for no buffers changes nothing, and fails while another program streams.
        fcntl.ioctl(file, _VIDIOC_REQBUFS, struct.pack("5I", 0, 1, 1, 0, 0))
    finally:
        os.close(file)
    return True
