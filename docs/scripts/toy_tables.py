"""Check ``auto`` and its toys on the suite, for docs/validation.md.

python docs/scripts/toy_tables.py [suite] [construction] [ends] [ratios] [errors] [band]
                                  [minima] [tails] [profiled]
"""

import itertools
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))

import numpy as np
from brute_force.toy_coverage import covered
from brute_force.toys import missed_minima
from coverage_tables import FILES, SHARED, header, inputs, row
from scipy import special

import pyhf_eft
from pyhf_eft import Method
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.calibrations import GUARDED_TOYS
from pyhf_eft.hypothesis.two_sided import TwoSided

SUITE = {path.name.split(".")[0]: [path] for path in sorted(SHARED.glob("cases/suite/*.json.gz"))}
SUITE |= {name: [SHARED / file for file in FILES[name]] for name in ("sbottom", "ttgamma", "ttbar")}

#: These likelihoods are slow, and get this many times fewer toys.
SLOW = {"compressed": 4, "staus": 2}
#: The experiments of each likelihood for ``construction``, where they are not 800.
EXPERIMENTS = {"compressed": 200, "3L_onshell": 200, "staus": 400, "4L": 400}
EXPERIMENTS |= dict.fromkeys(("ttZ_4l", "ttgamma", "ttbar"), 3000)


def points_of(pair):
    """The SM, and the upper end of the asymptotic set, or 1 if it has none."""
    end = pyhf_eft.interval(*pair, method="asymptotic", expected=False).intervals[-1][1]
    return [0.0, round(end, 2) if np.isfinite(end) else 1.0]


def suite():
    header("Likelihood", "`auto` takes", "Wilks", "`asymptotic`", "`corrected`", "Failed toys")
    for name, files in SUITE.items():
        pair = inputs(*files)
        used = pyhf_eft.interval(*pair, expected=False).method_used
        at, method = {pair[1].config.poi_name: points_of(pair)}, Method(toys=4000, progress=False)
        results = pyhf_eft.coverage(*pair, at, cl=[0.95], method=method).results
        cells = [
            " / ".join(f"{100 * getattr(result, key):.1f}" for result in results)
            for key in ("wilks_coverage", "coverage", "corrected_coverage")
        ]
        row(name, used, *cells, str(sum(result.failed for result in results)))


def construction():
    """Each experiment is tested as real data are. The entries are plain toys / the default."""
    truths = [
        f"{place}, {pulls}" for place in ("SM", "Upper end") for pulls in ("nominal", "drawn")
    ]
    header("Likelihood", "Experiments", *truths)
    for name, files in SUITE.items():
        pair, count = inputs(*files), EXPERIMENTS.get(name, 800)
        problem, cells = set_up(*pair, None), []
        found = pyhf_eft.interval(*pair, expected=False, method=Method(progress=False))
        if np.isinf(found.intervals).any():
            continue
        for value, drawn in itertools.product(points_of(pair), (False, True)):
            shares = np.mean(covered(problem, value, count, drawn, found.method_used), axis=1)
            cells.append(" / ".join(f"{100 * share:.1f}" for share in shares))
        row(name, str(count), *cells)


def ends(toys=2000):
    """The p-value and CLs by plain toys at the outermost ends of the default set and limits."""
    header("Likelihood", "Method", "Set", "p at its ends", "Limits", "CLs at the limits")
    pairs = {name: (inputs(*files), None) for name, files in SUITE.items()}
    folder = SHARED / "data/cards/wz"
    card = pyhf_eft.importers.combine(folder / "card.txt", scaling=folder / "scaling.json")
    for name, (pair, poi) in (pairs | {"WZ": (inputs(card), "cw")}).items():
        options = {"poi": poi, "expected": False, "method": Method(progress=False)}
        found, limit = pyhf_eft.interval(*pair, **options), pyhf_eft.limit(*pair, **options)
        plain, cells = Method("toys", toys=toys // SLOW.get(name, 1), seed=1, progress=False), []
        outermost = found.intervals[0][0], found.intervals[-1][1]
        limits = limit.observed.lower, limit.observed.upper
        for both, key in ((outermost, "pvalue"), (limits, "cls")):
            tests = [
                pyhf_eft.test_point(*pair, {found.poi: end}, method=plain)
                for end in both
                if np.isfinite(end)
            ]
            cells.append(f"[{both[0]:.3g}, {both[1]:.3g}]")
            shown = ("< " * test.pvalue_is_bound + f"{getattr(test, key):.3f}" for test in tests)
            cells.append(" / ".join(shown))
        row(name, found.method_used, *cells)


def ratios():
    folder = SHARED / "data/stxs"
    measurement = pyhf_eft.importers.stxs(
        *(folder / "combine_topU3l" / name for name in ("prod.json", "decay.json")),
        measurement=folder / "CMS_hgg_STXS.json",
        decay="gamgam",
        unmatched="drop",
    )
    header("Point", "Wilks", "`asymptotic`")
    for name, values in (("cbhre", [0, 0.3, 0.65]), ("chw", [0, 0.15, 0.3])):
        pair, method = inputs(pyhf_eft.build.keep(measurement, [name])), Method(toys=10_000)
        for one in pyhf_eft.coverage(*pair, {name: values}, cl=[0.95], method=method).results:
            shares = (f"{100 * share:.1f}" for share in (one.wilks_coverage, one.coverage))
            row(f"{name} = {one.point[name]:g}", *shares)


def errors(seeds=20):
    header("Likelihood", "Scatter of the ends", "Their stated errors")
    for name in ("tutorial", "DV_muon", "sbottom"):
        pair = inputs(*SUITE[name])
        methods = (Method("auto", seed=seed, progress=False) for seed in range(seeds))
        results = [pyhf_eft.interval(*pair, method=method, expected=False) for method in methods]
        outer = [(r.intervals[0][0], r.intervals[-1][1]) for r in results]
        stated = [(r.errors[0][0], r.errors[-1][1]) for r in results]
        columns = np.std(outer, axis=0, ddof=1), np.mean(stated, axis=0)
        row(name, *(" / ".join(f"{value:.2g}" for value in column) for column in columns))


def band(seeds=20):
    lines = "Observed", "−2σ", "−1σ", "Median", "+1σ", "+2σ", "Asimov"
    header("Likelihood", "", *lines)
    for name in ("tutorial", "sbottom"):
        pair = inputs(*SUITE[name])
        methods = (Method("auto", seed=seed, progress=False) for seed in range(seeds))
        results = [pyhf_eft.limit(*pair, method=method) for method in methods]
        ranges = [(r.observed, *r.expected, r.asimov) for r in results]
        found = np.array([[(one.upper, one.upper_error) for one in each] for each in ranges])
        percent = 100 / found[..., 0].mean(axis=0)
        scatter, stated = found[..., 0].std(axis=0, ddof=1), found[..., 1].mean(axis=0)
        row(name, "scatter", *(f"{value:.1f}" for value in percent * scatter))
        row("", "stated", *(f"{value:.1f}" for value in percent * stated))


def minima():
    """Fit each toy from 20 more starts, and test at the q which 5% of them exceeded before."""
    header("Likelihood", "Toys", "With a lower minimum", "Mean change of q", "p = 5% becomes")
    for name, toys, share in (
        ("sbottom_B", 6000, 1.0),
        ("staus", 4000, 1.0),
        ("4L", 1000, 1.0),
        ("compressed", 1000, 0.15),
    ):
        pair = inputs(*SUITE[name])
        problem, point = set_up(*pair, None), np.array(points_of(pair)[1:])
        missed, change, p = missed_minima(problem, point, toys, share=share)
        row(name, str(toys), f"{100 * missed:.1f}%", f"{change:+.3f}", f"{100 * p:.2f}%")


def tails(seeds=20):
    """The significance at the SM by ``auto``, at values of q that a million plain toys reach."""
    header("Likelihood", "q", "A million toys", "`auto`, mean", "Its scatter", "Its stated error")
    for name in ("tutorial", "DV_muon", "sbottom"):
        profile, sm = Profile(set_up(*inputs(*SUITE[name]), None)), np.zeros(1)
        plain = TwoSided(profile, Method("toys", toys=10**6, progress=False)).distribution(sm)
        methods = (Method("auto", seed=seed, progress=False) for seed in range(1, seeds + 1))
        autos = [
            TwoSided(profile, method).using(GUARDED_TOYS).distribution(sm) for method in methods
        ]
        for q in [*plain.isf([1e-2, 1e-3, 5e-5]).round(1), autos[0].isf(1e-9).round(1)]:
            p, error = np.transpose([one.estimate(q)[:2] for one in (plain, *autos)])
            z = -special.ndtri(p)
            error = error * np.sqrt(2 * np.pi) * np.exp(z**2 / 2)
            theirs = f"{z[0]:.2f} ± {error[0]:.2f}" if plain.reaching(q) else "None reach it"
            ours = f"{z[1:].mean():.2f}", f"{z[1:].std(ddof=1):.3f}", f"{error[1:].mean():.3f}"
            row(name, f"{q:g}", theirs, *ours)


def profiled(experiments=500):
    """Each experiment is judged at its own fit of the nine profiled coefficients."""
    header("Truth", "Wilks", "Ours")
    pair, options = (
        inputs(*SHARED.glob("cases/smefit_top10.json*")),
        {"profile": "all", "blind": True},
    )
    method = Method("asymptotic", toys=experiments, progress=False)
    for name in ("O8qt", "OtG", "OtZ"):
        found = pyhf_eft.interval(*pair, poi=name, method=method, expected=False, **options)
        values = [float(f"{found.intervals[-1][1]:.2g}"), *([0.0] if name == "O8qt" else [])]
        at = {name: values}
        for one in pyhf_eft.coverage(
            *pair, at, cl=[0.95], refit=True, method=method, **options
        ).results:
            shares = (f"{100 * share:.1f}" for share in (one.wilks_coverage, one.coverage))
            row(f"{name} = {one.point[name]:g}", *shares)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyhf_eft.EFTWarning)
    for part in (suite, construction, ends, ratios, errors, band, minima, tails, profiled):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
