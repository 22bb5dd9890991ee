"""The line's two rules under 10,000 random steps: `python -m benchmarks.line_rules [STEPS [SEED]]`.

A pass is only ever read for the part that was measured, and every trigger leaves a record. If a
rule breaks, Hypothesis prints the steps that led there. It needs the extra `test`.
"""

import logging
import sys

from tests.coatwave.monitoring import line_machine


def main(steps: int = 10_000, seed: int = 1) -> None:
    logging.getLogger("coatwave").setLevel(logging.ERROR)  # each refusal is a warning
    for name, count in line_machine.run(steps, seed, lines_at_once=40).most_common():
        print(f"{count:8,} {name}")
    print("Both rules held.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
