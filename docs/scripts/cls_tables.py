"""Compare asymptotic CLs limits with toys, for docs/validation.md.

    python docs/scripts/cls_tables.py [small] [published] [corrected]

Toys give CLs at each asymptotic limit. The asymptotic slope turns that into a shift of the limit.
"""

import math
import sys
import warnings

import numpy as np
from coverage_tables import FILES, SHARED, header, inputs, row
from scipy import optimize

import pyhf_eft
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.two_sided import TwoSided

COLUMNS = ("Case", "Observed", "Median", "+1σ", "Advice")


def compare(label, pair, tested, toys, profile=(), method="asymptotic"):
    """Several tested coefficients move together, with equal values."""
    fits = Profile(set_up(*pair, tested, profile))
    ours = TwoSided(fits, pyhf_eft.Method(method, progress=False))
    theirs = TwoSided(fits, pyhf_eft.Method("toys", toys=toys, progress=False))
    cells, points = [], []
    for line in (None, 0, -1):

        def excess(c, line=line):
            return math.log(max(ours.cls(np.full(len(tested), c), line).value, 1e-9) / 0.05)

        high = next(c for c in 0.3 * 1.25 ** np.arange(30) if excess(c) < 0 > excess(1.25 * c))
        c = optimize.brentq(excess, high / 1.25, high, xtol=1e-3)
        points.append(np.full(len(tested), c))
        slope, found = (excess(1.03 * c) - excess(0.97 * c)) / 6, theirs.cls(points[-1], line)
        shift, error = math.log(found.value / 0.05) / slope, found.error / found.value / -slope
        cells.append(f"{shift:+.1f} ± {error:.1f}")
    found = ours.concerns([0 * points[0], points[0]], points[:2])
    row(
        label,
        *cells,
        max(("toys" if one.needs_toys else "corrected" for one in found), default="none"),
    )


def sample(name, data, kind=None, terms=None, size=0.0):
    modifiers = []
    if kind:
        template = kind == "eftterm"
        modifiers.append(
            {
                "name": terms if template else "eft",
                "type": kind,
                "data": None if template else terms,
            }
        )
        varied = {"hi_data": np.multiply(data, 1 + size), "lo_data": np.multiply(data, 1 - size)}
        modifiers.append({"name": "theory", "type": "histosys", "data": varied})
    return {"name": name, "data": data, "modifiers": modifiers}


def model(observed, *samples):
    return inputs(
        {
            "channels": [{"name": "SR", "samples": list(samples)}],
            "observations": [{"name": "SR", "data": observed}],
            "measurements": [{"name": "fit", "config": {"poi": "c", "parameters": []}}],
            "version": "1.0.0",
        }
    )


def small():
    header(*COLUMNS)
    for size in (0.1, 0.2, 0.3):
        square = sample("square", [30, 60], "eftterm", "c*c", size)
        linear = sample("linear", [30, -10], "eftterm", "c", size)
        other, background = sample("other", [100, 40]), sample("background", [400, 300])

        def scaled(terms, size=size, other=other):
            return model([400, 100], sample("sm", [300, 60], "eftscale", terms, size), other)

        half = {"c*c": [1 / 30, 2 / 3]}
        parabola = {**half, "c": [0.1, 1 / 12]}
        two = scaled({**parabola, "d*d": [0.05, 0.3], "c*d": [0.02, 0.1]})
        cases = [
            ("Half-line, sample", scaled(half), ["c"], ()),
            ("Half-line, template", model([400, 300], square, background), ["c"], ()),
            ("Parabola, sample", scaled(parabola), ["c"], ()),
            ("Parabola, templates", model([410, 290], linear, square, background), ["c"], ()),
            ("Two coefficients, sample", two, ["c", "d"], ()),
            ("One of them profiled", two, ["c"], "d"),
        ]
        for label, pair, tested, profile in cases if size == 0.2 else cases[1:4:2]:
            compare(f"{label}, {size:.0%}", pair, tested, 10_000, profile)


def published():
    header(*COLUMNS)
    for name, poi, toys in (
        ("ttbar", "cQq", 4000),
        ("ttgamma", "ctZ", 4000),
        ("sbottom", "fT0", 10_000),
    ):
        compare(name, inputs(*(SHARED / file for file in FILES[name])), [poi], toys)


def corrected():
    pair = inputs(*(SHARED / file for file in FILES["ttgamma"]))
    compare("ttgamma, `corrected`", pair, ["ctZ"], 4000, method="corrected")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyhf_eft.EFTWarning)
    for part in (small, published, corrected):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
