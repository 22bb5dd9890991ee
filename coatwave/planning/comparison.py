"""What a proposed sweep gains over the recipe's own, and what it costs."""

from dataclasses import dataclass

from coatwave.planning.advice import listed, percent
from coatwave.planning.forecast import Forecast

_ALIKE = 1.05  # a ratio of times or uncertainties that is worth no new reference
_ALIKE_SHARE = 0.03  # of the pixels


@dataclass(frozen=True)
class Comparison:
    gains: list[str]
    costs: list[str]

    def __str__(self) -> str:
        better = f"better in {listed(self.gains)}" if self.gains else "no better"
        worse = f" It is worse in {listed(self.costs)}." if self.costs else ""
        return f"Beside the recipe's sweep, the proposal is {better}.{worse}"


def compare(own: Forecast, proposed: Forecast, *, live: bool) -> Comparison:
    """Of several layers, only those that gain and that lose most are named."""
    found, both = Comparison([], []), (own, proposed)

    def note(is_better: bool, what: str) -> None:
        (found.gains if is_better else found.costs).append(what)

    if not 1 / _ALIKE < (ratio := proposed.seconds / own.seconds) < _ALIKE:
        note(ratio < 1, f"time (from {own.seconds:.3g} to {proposed.seconds:.3g} s)")
    for what, (old, new) in {
        "scatter": [one.scatter / one.nominal for one in both],
        "worst noise within the bounds": [one.relative_std.max(axis=0) for one in both],
        "total uncertainty": [one.total_std / one.nominal for one in both],
    }.items():
        for is_better, ratios in ((True, old / new), (False, new / old)):
            if ratios[row := ratios.argmax()] > _ALIKE:
                whose = f" of {own.names[row]}" * (len(own.names) > 1)
                note(is_better, f"{what}{whose} (from {percent(old[row])} to {percent(new[row])})")
    before, after = own.sound[0], proposed.sound[0]
    if abs(after - before) > _ALIKE_SHARE:
        note(after > before, f"valid pixels (from {percent(before)} to {percent(after)})")
    if own.has_spare_frequency != proposed.has_spare_frequency:
        note(proposed.has_spare_frequency, "its test of the model by a spare frequency")
    if live and len(own.steps) != len(proposed.steps):
        counts = len(own.steps), len(proposed.steps)
        note(counts[1] < counts[0], f"the number of bursts (from {counts[0]} to {counts[1]})")
    return found
