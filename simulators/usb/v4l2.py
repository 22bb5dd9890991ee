"""An ordinary file that answers as a Linux video device, in a process with `hook.c` preloaded.

`open`, `mmap` and `select` work on any file, so only `ioctl` is replaced. The offsets are those of
linux/videodev2.h on a 64-bit system.
"""

import ctypes
import errno
import os
import struct
import subprocess
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path

_HOOK = "coatwave_video_hook"
_BUFFERS = 4
_PAGE = 4096
_CAPTURE_AND_STREAMING = 0x04000001

_devices: dict[str, "VideoDevice"] = {}


def preloading(folder: Path) -> dict[str, str]:
    """Build the library in `folder`, and give the environment for a process that preloads it."""
    library, source = Path(folder).resolve() / "hook.so", Path(__file__).with_name("hook.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
    return {**os.environ, "LD_PRELOAD": str(library)}


def is_preloaded() -> bool:
    return os.name == "posix" and hasattr(ctypes.CDLL(None), _HOOK)


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, ctypes.c_uint, ctypes.c_void_p)
def _dispatch(file: int, request: int, address: int) -> int:
    device = _devices.get(os.path.realpath(f"/proc/self/fd/{file}"))
    if device is None:
        return -1
    argument = memoryview((ctypes.c_char * (request >> 16 & 0x3FFF)).from_address(address))
    try:
        device.answer(file, chr(request >> 8 & 0xFF), request & 0xFF, argument.cast("B"))
    except OSError as error:
        return error.errno or errno.EIO
    return 0


class VideoDevice:
    """`film` gives the next frame of a width and height: its bytes, and its stamp in seconds.

    `control` answers a UVC extension unit: it gets unit, selector, query and the data's buffer.
    """

    def __init__(
        self,
        path: Path,
        pixel_format: bytes,
        sizes: Sequence[tuple[int, int]],
        film: Callable[[int, int], tuple[bytes, float]],
        control: Callable[[int, int, int, memoryview], None] | None = None,
    ) -> None:
        self.path, self.unplugged, self.busy = path.resolve(), False, False
        self._format, self._sizes, self._film, self._control = pixel_format, sizes, film, control
        self._size = sizes[0]
        self._queued: deque[int] = deque()
        self._room = -(-max(2 * width * height for width, height in sizes) // _PAGE) * _PAGE
        with self.path.open("wb") as file:
            file.truncate(_BUFFERS * self._room)
        _devices[str(self.path)] = self
        hook = ctypes.c_void_p.in_dll(ctypes.CDLL(None), _HOOK)
        hook.value = ctypes.cast(_dispatch, ctypes.c_void_p).value

    def close(self) -> None:
        _devices.pop(str(self.path), None)

    def answer(self, file: int, family: str, number: int, argument: memoryview) -> None:
        if self.unplugged:
            raise OSError(errno.ENODEV, "unplugged")
        if self.busy and family == "V" and number in (5, 8):
            raise OSError(errno.EBUSY, "another program streams")
        match family, number:
            case "u", 0x21 if self._control:  # UVCIOC_CTRL_QUERY
                unit, selector, query, size, address = struct.unpack("BBBHP", argument)
                data = memoryview((ctypes.c_char * size).from_address(address)).cast("B")
                self._control(unit, selector, query, data)
            case "V", 0:  # QUERYCAP
                struct.pack_into("2I", argument, 84, *[_CAPTURE_AND_STREAMING] * 2)
            case "V", 4 | 5:  # G_FMT and S_FMT
                if number == 5:
                    width, height = struct.unpack_from("2I", argument, 8)
                    self._size = min(
                        self._sizes, key=lambda s: abs(s[0] - width) + abs(s[1] - height)
                    )
                width, height = self._size
                described = (width, height, self._format, 1, 2 * width, 2 * width * height)
                struct.pack_into("2I4s3I", argument, 8, *described)
            case "V", 8:  # REQBUFS
                struct.pack_into(
                    "I", argument, 0, min(_BUFFERS, struct.unpack_from("I", argument)[0])
                )
                self._queued.clear()
            case "V", 9:  # QUERYBUF
                self._describe(argument, struct.unpack_from("I", argument)[0])
            case "V", 15:  # QBUF
                self._queued.append(struct.unpack_from("I", argument)[0])
            case "V", 17:  # DQBUF
                index, (frame, stamp) = self._queued.popleft(), self._film(*self._size)
                os.pwrite(file, frame, index * self._room)
                self._describe(argument, index)
                struct.pack_into("2I", argument, 8, len(frame), 1)  # bytes used, and "mapped"
                struct.pack_into("2q", argument, 24, *divmod(round(stamp * 1e6), 10**6))
            case "V", 18 | 19 | 21 | 22:  # STREAMON, STREAMOFF, G_PARM and S_PARM
                pass
            case _:
                raise OSError(errno.ENOTTY, "no such request")

    def _describe(self, buffer: memoryview, index: int) -> None:
        struct.pack_into("I", buffer, 0, index)
        struct.pack_into("QI", buffer, 64, index * self._room, self._room)
