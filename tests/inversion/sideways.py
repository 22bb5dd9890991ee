"""Painted metal under uneven light, solved by finite volumes and not by the model's formulas."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# Conductivity in W/(m K), and heat capacity in J/(m³ K).
PAINT, PRIMER, PMMA = (0.20785, 1.7321e6), (0.6847, 2.2822e6), (0.18, 1.77e6)
STEEL, ALUMINIUM = (50.0, 3.51e6), (200.0, 2.45e6)
AIR = 5.5  # effusivity


def cells(material, thickness, count=10, growth=1.0):
    """Rows of depth, conductivity and heat capacity."""
    depths = growth ** np.arange(count)
    return np.array([[thickness * d / depths.sum(), *material] for d in depths])


def painted(microns=64, metal=STEEL, sheet=20e-3, primer=0):
    under = [cells(PRIMER, primer * 1e-6, 6)] if primer else []
    return np.vstack([cells(PAINT, microns * 1e-6, 20), *under, cells(metal, sheet, 22, 1.25)])


PLASTIC = cells(PMMA, 2e-3, 32, 1.2)


def section(columns, light, width, frequencies, sideways=True):
    """The surface wave (frequency, x) of a cut in x and z, with no flow through its sides.

    `columns` is (x, z, 3). Where a coat's thickness steps, the metal stays level.
    """
    depth, conductivity, capacity = np.moveaxis(columns, 2, 0)
    index = np.arange(depth.size).reshape(depth.shape)
    down, across = depth / (2 * conductivity * width), width / (2 * conductivity * depth)
    first = np.r_[index[:, :-1].ravel(), index[:-1].ravel()]
    second = np.r_[index[:, 1:].ravel(), index[1:].ravel()]
    links = np.r_[
        1 / (down[:, :-1] + down[:, 1:]).ravel(), sideways / (across[:-1] + across[1:]).ravel()
    ]
    flow = sparse.coo_array((links, (first, second)), shape=(depth.size,) * 2)
    flow = flow + flow.T
    waves = []
    for frequency in frequencies:
        air = AIR * np.sqrt(2j * np.pi * frequency) * width
        inwards = 1 / (1 + air * down[:, 0])  # the share of the surface's heat
        stored, heat = 2j * np.pi * frequency * capacity * depth * width, 0j * depth
        stored[:, 0] += air * inwards
        heat[:, 0] = light * width * inwards
        matrix = (sparse.diags_array(flow.sum(1) + stored.ravel()) - flow).tocsc()
        top = splu(matrix).solve(heat.ravel()).reshape(depth.shape)[:, 0]
        waves.append(top * inwards + heat[:, 0] * down[:, 0])
    return np.array(waves)


def straight(light, column, frequencies, pixel=0.5e-3, size=64, sideways=True):
    """The wave (frequency, y, x) under light(x) on column(x), with x in mm from the middle."""
    fine = max(1, round(pixel / 0.07e-3))
    x = (np.arange(size * fine) + 0.5 - size * fine / 2) * pixel / fine * 1e3
    columns = np.array([column(at) for at in x])
    wave = section(columns, light(x), pixel / fine, frequencies, sideways)
    wave = wave.reshape(len(frequencies), 1, size, fine).mean(3)
    return np.repeat(wave, 48, axis=1)


def plane(light, column, frequencies, pixel=0.5e-3, size=64):
    """The wave under light(x, y) on an even coat, which goes on beyond the image's border.

    Each ripple of the light is solved in z alone, on a grid three times as fine as the pixels.
    """
    fine, margin = 3, 16
    count = (size + 2 * margin) * fine
    x = (np.arange(count) + 0.5 - count / 2) * pixel / fine * 1e3
    k = 2 * np.pi * np.fft.fftfreq(count, pixel / fine)
    k, table = np.hypot(k, k[:, None]), np.r_[0, np.geomspace(10, 1e6, 300)]
    spectrum, waves = np.fft.fft2(light(x, x[:, None]) * np.ones(k.shape)), []
    for frequency in frequencies:
        admittance = 0.0
        for depth, conductivity, capacity in column[::-1]:
            half = depth / (2 * conductivity)
            admittance = admittance / (1 + half * admittance)
            admittance += depth * (2j * np.pi * frequency * capacity + conductivity * table**2)
            admittance = admittance / (1 + half * admittance)
        admittance += AIR * np.sqrt(2j * np.pi * frequency)
        waves.append(np.fft.ifft2(spectrum * np.interp(k, table, 1 / admittance)))
    waves = np.array(waves).reshape(-1, count // fine, fine, count // fine, fine).mean((2, 4))
    return waves[:, margin:-margin, margin:-margin]
