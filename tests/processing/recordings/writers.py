"""The same few frames in every format, written without the readers' help."""

import struct
from functools import partial

import cv2
import h5py
import imagecodecs
import numpy as np
import tifffile
from scipy.io import savemat

from processing.recordings import open_recording

FRAMES = np.random.default_rng(0).integers(1000, 9000, (12, 5, 8), dtype=np.uint16)
UNEVEN = np.array([0, 1, 2, 3, 5, 6, 7, 8, 9, 10, 11, 13]) / 50


def load(path, **options):
    with open_recording(path, **options) as recording:
        frames, times = (np.concatenate(part) for part in zip(*recording.blocks(), strict=True))
        assert frames.shape == (recording.count, *recording.shape)
    return frames, times


def npy(path):
    np.save(path, FRAMES)


def fortran_npy(path):
    np.save(path, np.asfortranarray(FRAMES.astype(">f4")))


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/frames", data=FRAMES, compression="gzip")
        file["mask"] = FRAMES[0]


def mat(path):
    savemat(
        path, {"run": {"frames": np.moveaxis(FRAMES, 0, -1)}, "note": "text"}, do_compression=True
    )


def mat73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["frames"] = np.moveaxis(FRAMES, 0, -1).T


def tiff(path):
    tifffile.imwrite(path, FRAMES)


def imagej(path):
    tifffile.imwrite(path, FRAMES, imagej=True, byteorder=">", metadata={"axes": "TYX"})


def paged_tiff(path):
    with tifffile.TiffWriter(path) as file:
        for frame in FRAMES:
            file.write(frame, compression="zlib", metadata=None)


def lzw_tiff(path):
    cv2.imwritemulti(str(path), list(FRAMES))


def sfmov(path):
    header = b"xPixls 8\r\nyPixls 5\r\nDaType Int16\r\nNumDPs 12\r\nDATA\r\n"
    path.write_bytes(header + FRAMES.astype("<u2").tobytes())


def ptw(path, times=0 * UNEVEN):
    header = bytearray(b"CED".ljust(500, b"\0"))
    struct.pack_into("<II8xI", header, 11, 500, 200, 12)
    struct.pack_into("<3H", header, 377, 8, 5, 14)
    for frame, time in zip(FRAMES, times, strict=True):
        minutes, hundredths = divmod(round((86399.9 + time) * 100) % 8640000, 6000)
        clock = bytes([minutes % 60, minutes // 60, hundredths % 100, hundredths // 100])
        header += (bytes(80) + clock).ljust(200, b"\0") + frame.astype("<u2").tobytes()
    path.write_bytes(header)


def fff(frame, time=0.0, pixels=None, emissivity=None, planck_b=1415.0):
    """One FLIR frame. `pixels` are the frame's bytes, if they are compressed."""
    image = struct.pack(">3H26x", 2, *frame.shape[::-1]) + (pixels or frame.astype(">u2").tobytes())
    camera = bytearray(struct.pack("<H898xII", 2, 1_700_000_000, round(time * 1000)))
    if emissivity:
        struct.pack_into("<6f", camera, 0x20, emissivity, 0, 313.15, 293.15, 293.15, 1)
        struct.pack_into("<3f12x5f", camera, 0x58, 15900, planck_b, 1, 0, 0, 0, 0, 1)
        struct.pack_into("<if", camera, 0x308, 0, 0.0154)
    data = struct.pack(">4s16xIII32x", b"FFF", 100, 64, 2)
    data += struct.pack(">H10xII12x", 0x20, 128, len(camera))
    return data + struct.pack(">H10xII12x", 1, 128 + len(camera), len(image)) + camera + image


def seq(path, times=0 * UNEVEN):
    path.write_bytes(b"".join(map(fff, FRAMES, times)))


def csq(path):
    encoded = map(imagecodecs.jpegls_encode, FRAMES)
    # A camera writes no SPIFF header before the frame's own.
    bare = [b"\xff\xd8" + data[data.index(b"\xff\xf7") :] for data in encoded]
    path.write_bytes(b"".join(map(fff, FRAMES, 0 * UNEVEN, bare)))


def npz(path):
    np.savez_compressed(path, frames=FRAMES, mask=FRAMES[0], note="text")


def plain_mat(path, **options):
    savemat(path, {"T": np.moveaxis(FRAMES, 0, -1), "note": "text", "z": 1j}, **options)


def mat_per_frame(path, **options):
    savemat(path, {f"Frame{k}": FRAMES[k] for k in sorted(range(12), key=str)}, **options)


def cells(path):
    frames = np.empty(12, object)
    frames[:] = list(FRAMES)
    savemat(path, {"frames": frames})


def cells73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        stored = [file.create_dataset(f"#refs#/{k}", data=FRAMES[k].T) for k in range(12)]
        file.create_dataset("frames", data=[[item.ref for item in stored]], dtype=h5py.ref_dtype)


def hdf5_per_frame(path):
    with h5py.File(path, "w") as file:
        for number, frame in enumerate(FRAMES):
            file[f"run2/frame_{number}/image"] = frame


def rows(frame, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in frame)


def csv(path):
    path.write_text("".join(f"Frame {k}\n{rows(frame)}" for k, frame in enumerate(FRAMES)))


def video(path, frames, codec="FFV1", rate=25):
    depth = cv2.CV_16U if frames.dtype == np.uint16 else cv2.CV_8U
    settings = [cv2.VIDEOWRITER_PROP_DEPTH, depth, cv2.VIDEOWRITER_PROP_IS_COLOR, frames.ndim - 3]
    code, size = cv2.VideoWriter_fourcc(*codec), frames.shape[2:0:-1]
    writer = cv2.VideoWriter(str(path), cv2.CAP_FFMPEG, code, rate, size, settings)
    for frame in frames:
        writer.write(frame)
    writer.release()


WRITERS = {
    "a.npy": npy,
    "fortran.npy": fortran_npy,
    "a.h5": hdf5,
    "a.mat": mat,
    "v73.mat": mat73,
    "a.tif": tiff,
    "imagej.tif": imagej,
    "paged.TIFF": paged_tiff,
    "lzw.tif": lzw_tiff,
    "a.sfmov": sfmov,
    "a.ptw": ptw,
    "a.seq": seq,
    "a.csq": csq,
    "a.npz": npz,
    "plain.mat": plain_mat,
    "deflated.mat": partial(plain_mat, do_compression=True),
    "each.mat": mat_per_frame,
    "each-deflated.mat": partial(mat_per_frame, do_compression=True),
    "each-v4.mat": partial(mat_per_frame, format="4"),
    "cells.mat": cells,
    "cells73.mat": cells73,
    "each.h5": hdf5_per_frame,
    "a.csv": csv,
}
