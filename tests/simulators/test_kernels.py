import os
import subprocess
import sys

SCRIPT = """
import numpy as np
import coatwave.monitoring
from simulators.detector import _weigh

print(_weigh(np.array([[1.0, 2.0]]), np.array([[3.0, 4.0]])).item(), _weigh.stats.cache_path)
"""


def test_the_monitor_and_the_simulators_need_no_cache_folder():
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": ""}
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], env=os.environ | nowhere)
    assert output.split() == [b"11.0", b"None"]
