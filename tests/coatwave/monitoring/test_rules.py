"""A small version of the benchmark `line_rules`."""

import sys

import pytest

pytest.importorskip("asyncua")
pytest.importorskip("pymodbus")

from tests.coatwave.monitoring import line_machine


@pytest.mark.skipif(sys.platform == "darwin", reason="needs several loopback addresses")
def test_a_pass_belongs_to_its_part_and_every_trigger_leaves_a_record():
    counts = line_machine.run(200, length=40)
    assert all(counts[name] for name in ("parts accepted", "dropped links", "kills"))
