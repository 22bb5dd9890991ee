"""The typed run, and its netCDF form."""

from coatwave.run.provenance import PhaseReference, Provenance, now
from coatwave.run.results import LayerMap, Reading, Result, Share, Verdict, flag_names, worst
from coatwave.run.run import Measured, Run

__all__ = [
    "LayerMap",
    "Measured",
    "PhaseReference",
    "Provenance",
    "Reading",
    "Result",
    "Run",
    "Share",
    "Verdict",
    "flag_names",
    "now",
    "worst",
]
