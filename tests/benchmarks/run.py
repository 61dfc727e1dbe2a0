"""Time pyhf-eft beside its peers on one core, and print the tables of docs/performance.md.

    python tests/benchmarks/run.py [fits] [commands] [pvalues] [bins] [toys] [growth]

It needs Linux, the test extras and the published inputs, and takes about ten minutes.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

if __name__ == "__main__" and "PYHF_EFT_PINNED" not in os.environ:
    # Thread pools size themselves at import, so pin the core first and start again.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    pinned = {"PYHF_EFT_PINNED": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    path = {"PYTHONPATH": str(Path(__file__).resolve().parents[1])}
    sys.exit(subprocess.run([sys.executable, *sys.argv], env=os.environ | pinned | path).returncode)

import numpy as np
import pyhf
from support import PUBLISHED, modifier, published, sample, shared, smefit_pair, workspace

import pyhf_eft
from pyhf_eft.distributions import LinearPlusQuadratic, QuadraticByQuadratic
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.local_fit import Fitter
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.asymptotic import asymptotic_distribution

QUIET = pyhf_eft.Method(progress=False)


def timed(function, repeat=1):
    """The median time of a call, in seconds."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def show(seconds):
    return f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def versus(work, ours, peer, theirs, goal):
    row(
        work,
        show(ours),
        f"{peer}: {show(theirs)}",
        f"{theirs / ours:.3g}×",
        f"{goal}×",
        "yes" if theirs / ours >= goal else "NO",
    )


def at_most(work, ours, goal):
    row(work, show(ours), "", "", show(goal), "yes" if ours <= goal else "NO")


def warm_jax(*calls, repeat=3):
    pyhf.set_backend("jax")
    try:
        return sum([timed(call), timed(call, repeat)][1] for call in calls)
    finally:
        pyhf.set_backend("numpy")


def cold_fit(data, model, value):
    """Our fit at a fixed coefficient, from the nominal nuisance parameters."""
    problem, c = set_up(data, model, None), np.array([value])

    def fit():
        fitter = Fitter(problem.likelihood, problem.data)
        fitter.deepen(Box(c, c), fitter.fit(Box(c, c), c, problem.likelihood.nuisances.start))

    return timed(fit, 15)


def fits():
    for name in ("ttgamma", "ttbar"):
        data, model = published(name, eft=True)
        theirs = warm_jax(lambda d=data, m=model: pyhf.infer.mle.fixed_poi_fit(0.3, d, m))
        versus(
            f"Fit at a fixed coefficient, {name}",
            cold_fit(data, model, 0.3),
            "warm pyhf + JAX",
            theirs,
            20,
        )


def command(*arguments):
    subprocess.run(
        [sys.executable, "-m", "pyhf_eft", *map(str, arguments)], check=True, capture_output=True
    )


def commands():
    data, model = published("ttgamma", eft=True)
    theirs = timed(lambda: pyhf.infer.mle.fit(data, model))
    files = shared(f"data/{PUBLISHED['ttgamma'][0]}"), "-p", shared("cases/ttgamma.patch.json")
    ours = timed(lambda: command("interval", *files, "--poi", "ctZ"), 3)
    versus(
        "`interval --poi ctZ` on ttgamma, whole command", ours, "one default pyhf fit", theirs, 5
    )
    ours = timed(lambda: command("region", *files, "--poi", "ctZ", "--poi", "ctG"))
    versus(
        "`region` of ctZ and ctG on ttgamma, whole command",
        ours,
        "two default pyhf fits",
        2 * theirs,
        1,
    )
    stock, (data, model) = published("sbottom"), published("sbottom", eft=True)
    theirs = timed(lambda: pyhf.infer.intervals.upper_limits.upper_limit(*stock))
    ours = timed(lambda: pyhf_eft.upper_limit(data, model, test_stat="qtilde", method=QUIET))
    versus("Six `qtilde` limits on sbottom", ours, "pyhf's `upper_limit`", theirs, 50)


def general(name, size, profiled=False):
    """The time, value and error of a p-value near 0.05 at the SM, with the first coefficients."""
    measurement = pyhf_eft.importers.smefit([smefit_pair(name)])
    crossed = [c for c in measurement.coefficients if (c, c) in measurement.terms][:size]
    model = measurement.model()
    problem = set_up(None, model, crossed[:1] if profiled else crossed, crossed, blind=True)
    fit = Profile(problem).at(problem.sm)

    def make(precision):
        return asymptotic_distribution(fit, problem.box, problem.sm, False, 0, precision)

    t, distribution = make(0.008).isf(0.05), make(0.002)
    return (
        timed(lambda: distribution.sf(t)),
        distribution.sf(t),
        distribution.error(t),
        len(fit.information.root),
    )


def pvalues():
    rng = np.random.default_rng(0)
    cases = rng.uniform([0.05, 0.2, -0.95, -2, 0.1], [5, 5, 0.95, 2, 15], (300, 5)).tolist()
    mean = timed(
        lambda: [LinearPlusQuadratic(L=a, N=b, rho=r, c=c).sf(t) for a, b, r, c, t in cases], 5
    )
    at_most("`LinearPlusQuadratic.sf`", mean / len(cases), 3e-4)
    mean = timed(
        lambda: [QuadraticByQuadratic(rho=r, kappa1=a, kappa2=b).sf(t) for a, b, r, _, t in cases],
        5,
    )
    at_most("Exact two-coefficient p-value", mean / len(cases), 1e-3)
    for name, size, goal in (
        ("ATLAS_ttZ_13TeV_pTZ", 2, 0.1),
        ("ATLAS_WW_13TeV_2016_memu", 10, 3),
        ("CMS_tt_13TeV_Mtt", 10, 3),
        ("ATLAS_STXS_runII_13TeV", 10, 3),
    ):
        seconds, p, error, _ = general(name, size)
        at_most(
            f"General p-value, {size} coefficients of {name}: {p:.3f} ± {error:.4f}", seconds, goal
        )


def many_bins(count):
    """One channel with a staterror on each bin and 110 other parameters, as ttgamma has."""
    rng, x, samples = np.random.default_rng(0), np.linspace(0, 1, count), []
    for number in range(5):
        nominal = 300 * np.exp(-(1 + number / 2) * x)
        modifiers = [modifier("staterror", "stat", 0.05 * nominal)]
        for index in range(110):
            if rng.random() < 0.5:
                wave = 0.02 * np.sin(rng.uniform(0, 9) * x + rng.uniform(0, 6))
                shape = {"hi_data": nominal * (1 + wave), "lo_data": nominal * (1 - 0.7 * wave)}
                norm = {"hi": 1.01, "lo": 0.99}
                modifiers.append(
                    modifier(
                        *(
                            ("histosys", f"p{index}", shape)
                            if index % 2
                            else ("normsys", f"p{index}", norm)
                        )
                    )
                )
        samples.append(sample(f"s{number}", nominal, *modifiers))
    samples[0]["modifiers"].append(modifier("eftscale", "eft", {"c": 0.1 * (x - 0.3), "c*c": x**2}))
    return workspace(rng.poisson(np.sum([s["data"] for s in samples], axis=0)), *samples)


def bins():
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (81, 810):
            loaded = pyhf_eft.load(many_bins(count))
            model = loaded.model()
            data = loaded.data(model)
            whole = timed(lambda d=data, m=model: pyhf_eft.interval(d, m, method=QUIET))
            times.append((cold_fit(data, model, 0.3), whole))
        pyhf_eft.save(loaded, f"{folder}/bins.json")
        # The child reports its own peak: the usage that the parent sees includes the parent's.
        script = "import pyhf_eft.cli as c; c.main(standalone_mode=False)\n"
        script += "print(open('/proc/self/status').read())"
        arguments = [sys.executable, "-c", script, "interval", f"{folder}/bins.json"]
        status = subprocess.run(arguments, check=True, capture_output=True, text=True).stdout
    for work, few, many in zip(("Fit", "`interval`"), *times, strict=True):
        row(
            f"{work} with 810 bins",
            show(many),
            f"81 bins: {show(few)}",
            f"{many / few:.2g}× the time",
            "15×",
            "yes" if many < 15 * few else "NO",
        )
    megabytes = int(status.split("VmHWM:")[1].split()[0]) / 1024
    row(
        "Peak memory of that command",
        f"{megabytes:.0f} MB",
        "",
        "",
        "1 GB",
        "yes" if megabytes < 1000 else "NO",
    )


def toys():
    for name, value, goal in (("sbottom", 0.6, 30), ("ttgamma", 0.1, 100), ("ttbar", 0.1, 1)):
        data, model = published(name, eft=True)
        problem = set_up(data, model, None)
        truth = Profile(problem).at(np.array([value]))
        sets = problem.likelihood.sample(truth.m, truth.theta, np.random.default_rng(0), 5).tolist()
        theirs = warm_jax(
            lambda s=sets, m=model, v=value: [pyhf.infer.mle.fixed_poi_fit(v, toy, m) for toy in s],
            lambda s=sets, m=model: [pyhf.infer.mle.fit(toy, m) for toy in s],
            repeat=1,
        )
        count, at = 400 if name == "ttbar" else 2000, {model.config.poi_name: value}
        method = pyhf_eft.Method(toys=count, progress=False)
        ours = timed(
            lambda d=data, m=model, a=at, how=method: pyhf_eft.coverage(d, m, a, method=how)
        )
        versus(
            f"One toy, {name}", ours / count, "two warm pyhf + JAX fits", theirs / len(sets), goal
        )


def growth():
    print(
        "\n| Coefficients | Rank | Joint p-value | Error | One tested, the rest profiled | Error |"
        "\n|---|---|---|---|---|---|"
    )
    for size in (2, 5, 10, 20, 30):
        seconds, _, error, rank = general("ATLAS_STXS_runII_13TeV", size)
        cells = ["not timed", ""]
        if size <= 10:
            one = general("ATLAS_STXS_runII_13TeV", size, profiled=True)
            cells = [show(one[0]), f"{one[2]:.4f}"]
        row(size, rank, show(seconds), f"{error:.4f}", *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Work | pyhf-eft | Beside | Ratio | Goal | Met |\n|---|---|---|---|---|---|")
    for part in (fits, commands, pvalues, bins, toys, growth):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
