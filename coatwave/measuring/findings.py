"""Keeps with a run what its frames have shown: repairs, doubts and the patch's real extent."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from coatwave.run import Measured, Provenance


def with_findings(
    provenance: Provenance, rows: Sequence[Measured], *earlier: Provenance
) -> Provenance:
    """Add those of these rows, and of `earlier` runs that this one rests on."""
    stored = [provenance, *earlier]
    repairs = [
        f"{row.requested or row.frequency:g} Hz: {row.repairs}" for row in rows if row.repairs
    ]
    cautions = [caution for row in rows for caution in row.cautions]
    patch = None
    if provenance.patch:
        found = [*(one.patch for one in stored), *(row.covered for row in rows)]
        corners = [(x, y, x + width, y + height) for x, y, width, height in filter(None, found)]
        lefts, tops, rights, bottoms = zip(*corners, strict=True)
        patch = (min(lefts), min(tops), max(rights) - min(lefts), max(bottoms) - min(tops))
    return replace(
        provenance,
        patch=patch,
        frame_repairs=_lines([provenance.frame_repairs, *repairs]),
        cautions=_lines([*(one.cautions for one in stored), *cautions]),
    )


def _lines(texts: Iterable[str | None]) -> str | None:
    """Each line once."""
    return "\n".join(dict.fromkeys(line for t in texts if t for line in t.splitlines())) or None
