"""A sliding window through the real drivers, on simulated instruments."""

import threading

import pytest

import coatwave
from tests.coatwave.hardware.conftest import TRUTH, cti, lab  # noqa: F401
from tests.coatwave.monitoring.rigs import ONE, values


@pytest.mark.parametrize(("mode", "generator"), [("clock", "33522B"), ("patch", "SDG1032X")])
def test_results_are_true_and_the_output_ends_off(lab, mode, generator):  # noqa: F811
    lab = lab(mode, generator, sweep=ONE)
    reference = coatwave.reference(lab.recipe, lab.rig())
    lab.place_part()
    results, until = [], threading.Event()

    def note(result):
        results.append(result)
        if len(results) == 5:
            until.set()

    watchdog = threading.Timer(60, until.set)  # a fault would wait for ever
    watchdog.daemon = True
    watchdog.start()
    settings = {"history": lab.folder / "h.sqlite", "port": 0, "on_result": note, "until": until}
    coatwave.monitor(lab.recipe, lab.rig(), reference=reference, **settings)
    watchdog.cancel()

    assert values(results)[2:] == pytest.approx([TRUTH * 1e6] * 3, rel=0.02)
    assert not results[-1]["simulated"]
    assert not lab.wired.generator.output_on
