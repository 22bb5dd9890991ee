"""Starting values for common materials. A real coating needs calibration."""

import math
from dataclasses import dataclass
from difflib import get_close_matches

from _coatwave_errors import InputError
from inversion.stack import AIR_EFFUSIVITY

AIR_DIFFUSIVITY = 2.1e-5  # m²/s
GAS_EFFUSIVITY = 20.0  # below this a material is a gas
METAL_EFFUSIVITY = 5000.0  # above this it is a metal


@dataclass(frozen=True)
class Material:
    diffusivity: float  # m²/s
    effusivity: float  # W s^½ / (m² K)
    source: str

    @property
    def spreads(self) -> dict[str, float]:
        """How far real materials of this name lie from these values: 1σ, as a share.

        Pigments and fillers move a resin's far more than alloying moves a metal's.
        """
        if self.effusivity < GAS_EFFUSIVITY:
            return {"diffusivity": 0.0, "effusivity": 0.0}
        if self.effusivity > METAL_EFFUSIVITY:
            return {"diffusivity": 0.2, "effusivity": 0.1}
        return {"diffusivity": 0.35, "effusivity": 0.3}


def _solid(source: str, density: float, conductivity: float, heat: float) -> Material:
    """From kg/m³, W/(m K) and J/(kg K)."""
    capacity = density * heat
    return Material(conductivity / capacity, math.sqrt(conductivity * capacity), source)


def _design_values(entry: str, density: float, conductivity: float, heat: float) -> Material:
    source = f"EN 12524 design values for {entry}, as tabulated in the ht package"
    return _solid(source, density, conductivity, heat)


_CARBON_EPOXY = (
    "USN-125B carbon/epoxy lamina, as tabulated in TU Delft's DynTherM library, which cites "
    "Roy et al., Composite Structures, 2021"
)


MATERIALS = {
    "acrylic": _design_values("acrylic", 1050, 0.20, 1500),
    "epoxy": _design_values("epoxy resin", 1200, 0.20, 1400),
    "phenolic": _design_values("phenolic resin", 1300, 0.30, 1700),
    "pmma": _design_values("polymethylmethacrylate", 1180, 0.18, 1500),
    "polyamide": _design_values("polyamide", 1150, 0.25, 1600),
    "polycarbonate": _design_values("polycarbonates", 1200, 0.20, 1200),
    "polyester": _design_values("polyester resin", 1400, 0.19, 1200),
    "polypropylene": _design_values("polypropylene", 910, 0.22, 1800),
    "polystyrene": _design_values("polystyrene", 1050, 0.16, 1300),
    "polyurethane": _design_values("polyurethane", 1200, 0.25, 1800),
    "ptfe": _design_values("polytetrafluoroethylene", 2200, 0.25, 1000),
    "pvc": _design_values("polyvinylchloride", 1390, 0.17, 900),
    "rubber": _design_values("natural rubber", 910, 0.13, 1100),
    "glass": _design_values("soda lime glass", 2500, 1.0, 750),
    # Across the fibres, as heat flows under a coating. Along them it conducts many times better.
    "carbon composite": _solid(_CARBON_EPOXY, 1550, 0.95, 929),
    "aluminium": _design_values("aluminium alloys", 2800, 160, 880),
    "brass": _design_values("brass", 8400, 120, 380),
    "cast iron": _design_values("cast iron", 7500, 50, 450),
    "copper": _design_values("copper", 8900, 380, 380),
    "stainless steel": _design_values("stainless steel", 7900, 17, 460),
    "steel": _design_values("steel", 7800, 50, 450),
    "zinc": _design_values("zinc", 7200, 110, 380),
    "air": Material(AIR_DIFFUSIVITY, AIR_EFFUSIVITY, "round values for still air at 20 °C"),
}
_OTHER_NAMES = {"aluminum": "aluminium", "nylon": "polyamide", "cfrp": "carbon composite"}


def material(name: str) -> Material:
    """Look a material up, whatever the case and whether words are joined by space, - or _."""
    key = " ".join(name.casefold().replace("_", " ").replace("-", " ").split())
    key = _OTHER_NAMES.get(key, key)
    if key in MATERIALS:
        return MATERIALS[key]
    near = [known for known in MATERIALS if known in key.split()]
    near = near or get_close_matches(key, MATERIALS)
    hint = f"did you mean {' or '.join(map(repr, near))}? " if near else ""
    raise InputError(
        f"no material {name!r}; {hint}Give diffusivity and effusivity, "
        f"or one of: {', '.join(sorted(MATERIALS))}"
    )
