"""Phases as another instrument would deliver them, from the closed form for one coat on steel."""

import numpy as np

FREQUENCIES = (1.1, 2.3, 4.7, 9.1)


def paint_phase(frequencies, thickness=60e-6, substrate=13000):
    """Degrees, (frequency, ...), for the paint of `recipes.PAINT`."""
    wave = (1 + 1j) * np.sqrt(np.pi * np.asarray(frequencies) / 0.12e-6)
    echo = (600 - substrate) / (600 + substrate) * np.exp(-2 * np.multiply.outer(wave, thickness))
    return np.degrees(np.angle((1 + echo) / (1 - (600 - 5.5) / (600 + 5.5) * echo)))


def write_table(path, samples, frequencies=FREQUENCIES, heading="phase_deg"):
    """`samples` has each one's phases by its name."""
    rows = [
        f"{name},{frequency},{phase:.6f}"
        for name, phases in samples.items()
        for frequency, phase in zip(frequencies, phases, strict=False)
    ]
    path.write_text("\n".join([f"sample,frequency_hz,{heading}", *rows]), encoding="utf-8")
    return path


def write_irbis(path, frequency, degrees):
    height, width = degrees.shape
    settings = f"LIT.LockInFrequency={frequency}\nContent=Phase\nTempUnit=°\n"
    size = f"ImageWidth={width}\nImageHeight={height}\n"
    rows = "".join(";".join(f"{value:.3f}" for value in row) + "\n" for row in degrees)
    path.write_text(f"[Settings]\n{settings}{size}\n[Data]\n{rows}", encoding="latin-1")
    return path
