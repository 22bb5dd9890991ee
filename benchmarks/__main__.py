"""Run every benchmark, or those named: `python -m benchmarks [NAME...]`."""

import os
import platform
import subprocess
import sys

NAMES = (
    "lockin_speed",
    "inversion_speed",
    "sweep_rate",
    "startup",
    "monitor_load",
    "line_rules",
    "plan_gain",
    "part_time",
    "real_parts",
    "calibrated_parts",
    "random_parts",
    "analysis_speed",
    "coat_by_coat",
    "usb_cameras",
    "moving_parts",
    "moving_speed",
)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(NAMES):
        print(f"There is no benchmark {unknown.pop()}. Choose from {', '.join(NAMES)}.")
        return 2
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    failed = False
    for name in names or NAMES:
        print(f"\n{name}", flush=True)
        # A process for each, so that none inherits another's memory or threads.
        failed |= subprocess.call([sys.executable, "-m", f"benchmarks.{name}"]) != 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
