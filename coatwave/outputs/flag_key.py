"""How each flag is shown and explained."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation

from coatwave.analysis.summary import percent
from coatwave.outputs.pictures import label_axes
from coatwave.run import Run, flag_names
from inversion import Flag

_SOUND_COLOUR = "#f2f2ee"

# Causes come before their effects, and a pixel with several flags takes the first one's colour.
# The colours are Okabe and Ito's, which colour-blind readers tell apart, and a dark red.
FLAG_KEY = {
    Flag.SATURATED: ("#f0e442", "The pixel was too bright for the camera."),
    Flag.NO_SIGNAL: ("#000000", "The pixel is dead or missing, or its signal is lost in noise."),
    Flag.DISTURBED: ("#7a1f1f", "The scene changed during the measurement."),
    Flag.NO_REFERENCE: ("#cc79a7", "No reference was used to remove the rig's own delay."),
    Flag.POOR_FIT: ("#d55e00", "No thickness of the recipe's layers explains the phases."),
    Flag.MODEL_MISMATCH: ("#e69f00", "The phases in this area do not match the recipe's model."),
    Flag.AT_BOUND: ("#0072b2", "The thickness may lie beyond the layer's bounds."),
    Flag.AMBIGUOUS: ("#009e73", "Another thickness fits the phases equally well."),
    Flag.NOT_RESOLVED: ("#56b4e9", "The measurement is too uncertain to give a thickness."),
    Flag.MOSTLY_PRIOR: ("#6a3d9a", "The result mostly repeats the thickness in the recipe."),
}


def draw_flags(axes: Axes, run: Run, flags: np.ndarray) -> None:
    colours = np.empty((*flags.shape, 3), np.float32)
    colours[:] = to_rgb(_SOUND_COLOUR)
    left = flags != 0
    entries = [_entry("valid", _SOUND_COLOUR, ~left)]
    for flag, (colour, _) in FLAG_KEY.items():
        if (shown := left & (flags & flag != 0)).any():
            colours[shown], left = to_rgb(colour), left & ~shown
            entries.append(_entry(flag_names(flag)[0], colour, flags & flag != 0))
    axes.imshow(colours, interpolation="nearest")
    axes.set_title("flags", fontsize=10)
    label_axes(axes, run)
    under_the_labels = axes.transAxes + ScaledTranslation(0, -0.3, axes.figure.dpi_scale_trans)
    axes.legend(
        handles=entries,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=under_the_labels,
        ncols=2,
        fontsize=8,
        frameon=False,
        handlelength=1,
        columnspacing=1,
    )


def _entry(name: str, colour: str, where: np.ndarray) -> Patch:
    label = f"{name} {percent(float(where.mean()))}"
    return Patch(facecolor=colour, edgecolor="#555555", linewidth=0.5, label=label)
