"""Measure the coverage tables of docs/validation.md.

    python docs/scripts/coverage_tables.py [published] [profiled] [events] [shift]

The first two read the published inputs from PYHF_EFT_SHARED, by default ../shared.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import special, stats

import pyhf_eft

SHARED = Path(os.environ.get("PYHF_EFT_SHARED", Path(__file__).resolve().parents[3] / "shared"))
FILES = {
    "ttbar": ["data/atlas_ttbar/ttbar_ljets_xsec_inclusive_pruned.json", "cases/ttbar.patch.json"],
    "ttgamma": ["data/cms_ttgamma/cms-ttg-2l.json", "cases/ttgamma.patch.json"],
    "sbottom": [
        "data/atlas_sbottom/RegionA_BkgOnly.json",
        "data/atlas_sbottom/RegionA_patch.sbottom_1300_205_60.json",
        "cases/sbottom.patch.json",
    ],
    "ttZ": ["cases/atlas_ttz.json"],
}


def inputs(*sources):
    workspace = pyhf_eft.load(*sources)
    model = workspace.model()
    return workspace.data(model), model


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def measure(pair, poi, value, toys, levels=(0.68, 0.95), **options):
    method = pyhf_eft.Method(toys=toys, jobs=-1, progress=False)
    return pyhf_eft.coverage(*pair, {poi: value}, cl=levels, method=method, **options).results


def advice(result):
    return "warns" if result.warnings else "none"


def table(name, poi, values, toys, **options):
    pair = inputs(*(SHARED / file for file in FILES[name]))
    for value in values:
        results = measure(pair, poi, value, toys, **options)
        constants = pyhf_eft.asimov(*pair, at={poi: value}, profile=options.get("profile", ()))
        cells = [
            " / ".join(f"{100 * getattr(result, key):.1f}" for result in results)
            for key in ("wilks_coverage", "coverage", "corrected_coverage")
        ]
        label = f"{name}, {poi} = {value:g}" + ", refit" * options.get("refit", False)
        row(
            label,
            f"{toys} ({results[0].failed})",
            *cells,
            f"{constants.mean_shift:.2f}",
            advice(results[0]),
        )


COLUMNS = ("Point", "Toys (failed)", "Wilks", "`asymptotic`", "`corrected`", "Shift (σ)", "Advice")


def published():
    header(*COLUMNS)
    table("ttbar", "cQq", (-0.85, -0.4, 0.1, 0.6, 1.1), 4000)
    table("ttgamma", "ctZ", (-0.55, -0.3, 0, 0.1, 0.3, 0.58), 10_000)
    table("sbottom", "fT0", (0, 0.3, 0.6, 0.9, 1.27), 10_000)


def profiled():
    header(*COLUMNS)
    table("ttgamma", "ctZ", (-0.6, -0.3, 0, 0.25, 0.5), 4000, profile="ctG")
    table("ttgamma", "ctZ", (0,), 2000, profile="ctG", refit=True)
    table("ttZ", "O81qq", (-2.5, -1, 0.6), 2000, profile="Opt", refit=True)


def counting(sm, terms, *modifiers):
    modifiers = [{"name": "eft", "type": "eftscale", "data": terms}, *modifiers]
    return inputs(
        {
            "channels": [
                {"name": "SR", "samples": [{"name": "sm", "data": sm, "modifiers": modifiers}]}
            ],
            "observations": [{"name": "SR", "data": sm}],
            "measurements": [{"name": "fit", "config": {"poi": "c", "parameters": []}}],
            "version": "1.0.0",
        }
    )


def spread(pair, points):
    """The constants at the SM, and the range of each coverage across the expected 95% set."""
    ends = pyhf_eft.interval(*pair, method="asymptotic", blind=True).intervals
    values = {*np.linspace(ends[0][0], ends[-1][1], points).round(6), 0.0}
    results = [measure(pair, "c", value, 20_000, [0.95])[0] for value in values]
    shares = 100 * np.array([(r.coverage, r.corrected_coverage) for r in results]).T
    return pyhf_eft.asimov(*pair), [f"{part.min():.1f} to {part.max():.1f}" for part in shares]


def events():
    header("SM yields of five bins", "Effective events at the SM", "`asymptotic`")
    terms = {"c": [0.02, 0.04, 0.05, -0.1, -0.3], "c*c": [0.01, 0.05, 0.2, 1.0, 4.0]}
    for last in (100, 30, 20, 10, 5, 2, 0.5):
        pair = counting(last * np.array([130, 45, 14, 4, 1]), terms)
        constants, ranges = spread(pair, 6)
        row(f"{130 * last:g} … {last:g}", f"{constants.effective_events:.2g}", ranges[0])
    header("Events in a single linear bin", "`asymptotic`, summed exactly")
    n = np.arange(400)[:, None]
    for least in (5, 10, 20, 30, 50):
        means = np.linspace(least, 1.3 * least, 60)
        q = 2 * (means - n + special.xlogy(n, n / means))
        shares = 100 * np.sum(stats.poisson.pmf(n, means) * (q <= stats.chi2.isf(0.05, 1)), axis=0)
        row(f"{least} to {1.3 * least:g}", f"{shares.min():.1f} to {shares.max():.1f}")


def shift():
    header("Even part of the variation (σ)", "Shift (σ)", "`asymptotic`", "`corrected`")
    for even in (0.02, 0.05, 0.1, 0.2, 0.3, 0.5):
        data = {"hi_data": [1e4 + 100 * (even + 0.3)], "lo_data": [1e4 + 100 * (even - 0.3)]}
        pair = counting([1e4], {"c*c": 0.01}, {"name": "h", "type": "histosys", "data": data})
        constants, ranges = spread(pair, 5)
        row(f"{even:g}", f"{constants.mean_shift:.2f}", *ranges)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyhf_eft.EFTWarning)
    for part in (published, profiled, events, shift):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
