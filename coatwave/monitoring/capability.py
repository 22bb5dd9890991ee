"""How well a process keeps its tolerance: Cp and Cpk, Pp and Ppk."""

from collections.abc import Sequence

import numpy as np

_RANGE_OF_TWO = 1.128  # d₂: the mean range of two normal values, in standard deviations


def capability(
    micrometres: Sequence[float], lower: float | None, upper: float | None
) -> dict[str, float | None]:
    """From one value a part, in the order of making. None where an index is not defined.

    Cp and Cpk take the spread from part to part (the mean moving range), so they leave out slow
    drift. Pp and Ppk take the standard deviation of all parts.
    """
    values = np.array(micrometres)
    mean = float(values.mean()) if len(values) else None
    within = overall = None
    if len(values) > 1:
        within = float(np.abs(np.diff(values)).mean() / _RANGE_OF_TWO)
        overall = float(values.std(ddof=1))

    def indices(sigma: float | None) -> tuple[float | None, float | None]:
        if not sigma or mean is None:
            return None, None
        above = [] if lower is None else [mean - lower]
        below = [] if upper is None else [upper - mean]
        width = sum(above + below) / (6 * sigma) if above and below else None
        return width, min(above + below) / (3 * sigma)

    figures = (mean, within, overall, *indices(within), *indices(overall))
    names = ("mean_um", "std_within_um", "std_overall_um", "cp", "cpk", "pp", "ppk")
    return {name: value and round(value, 4) for name, value in zip(names, figures, strict=True)}
