"""The modules whose import the command puts off are left out at first, and work when needed."""

import subprocess
import sys

SCRIPT = """
import math
import sys

import click

from pyhf_eft.cli.startup import import_pyhf

with click.Context(click.Command("any")):
    import_pyhf()

import pyhf
from scipy import spatial

for package in ("scipy.stats.", "scipy.fft.", "scipy.spatial.", "numpy.f2py."):
    assert not any(name.startswith(package) for name in sys.modules), package

assert math.isclose(pyhf.tensorlib.normal_cdf(1.0), (1 + math.erf(0.5**0.5)) / 2)
assert spatial.KDTree([[0.0], [3.0]]).query([2.0]) == (1.0, 1)

from scipy import fft, stats

assert fft.rfft([1.0, 2.0]).tolist() == [3, -1]
assert math.isclose(stats.chi2.sf(2.0, 2), math.exp(-1))
"""


def test_imports_that_are_put_off():
    finished = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
