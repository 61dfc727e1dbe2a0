"""Time pyhf-eft beside its peers on one core, and print the tables of docs/performance.md.

    python tests/benchmarks/run.py [suite] [fits] [coefficients] [sizes] [--alone]

It needs Linux, a git checkout, the published inputs, the test extras and ``pip install nextstat``.
It takes about a quarter of an hour. ``--alone`` leaves the peers out.
"""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

import generated  # noqa: E402
from support import PUBLISHED, ROOT, SUITE, case, shared  # noqa: E402

import pyhf_eft  # noqa: E402

#: The commit of version 0.1.0.
RELEASED = "4d803bd"
FOLDER = tempfile.TemporaryDirectory()


def work(function, *arguments, released=False):
    """The time and the peak memory. The time is the whole process's, unless the work gives one."""
    path = [f"{FOLDER.name}/src"] if released else []
    settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}
    settings["PYTHONPATH"] = os.pathsep.join([*path, str(HERE.parent)])
    call = [sys.executable, HERE / "work.py", function, json.dumps(arguments, default=str)]
    start = time.perf_counter()
    output = subprocess.check_output(call, env=os.environ | settings, text=True)
    printed, _, last = output.rstrip().rpartition("\n")
    return {"seconds": time.perf_counter() - start, "printed": printed} | json.loads(last)


def peer(*arguments, **options):
    return math.nan if "--alone" in sys.argv else work(*arguments, **options)["seconds"]


def show(seconds):
    return f"{1e3 * seconds:.2g} ms" if seconds < 0.1 else f"{seconds:.3g} s"


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def files(name):
    """Those of a member of the suite, as arguments of a command."""
    if name not in PUBLISHED:
        return [shared(f"cases/suite/{name}.json.gz")]
    patch = shared(f"cases/{name}.patch.json")
    return [*(shared(f"data/{file}") for file in PUBLISHED[name]), "--patch", patch]


def suite():
    header("Likelihood", "Toy", "0.1.0", "Ratio", "`auto` takes", "`interval`", "`limit`", "Ratio")
    ratios, times = [], []
    for name in SUITE:
        auto = *files(name), f"--poi={case(name)[1].config.poi_name}", "--method=auto", "--json"
        interval = work("command", "interval", *auto, "--no-expected")
        limit = work("command", "limit", *auto)["seconds"]
        (result,) = json.loads(interval["printed"])["results"]
        ends = [end for piece in result["intervals"] for end in piece if isinstance(end, float)]
        end = [1.0, *filter(math.isfinite, ends)][-1]
        ours, theirs = work("toy", name, end)["seconds"], peer("toy", name, end, released=True)
        ratios.append(theirs / ours)
        times.append(interval["seconds"])
        toys = show(ours), show(theirs), f"{ratios[-1]:.3g}×"
        commands = show(times[-1]), show(limit), f"{limit / times[-1]:.1f}×"
        row(name, *toys, result["method_used"], *commands)
    print(f"\nGeometric mean of the ratios: {math.prod(ratios) ** (1 / len(ratios)):.3g}")
    print(f"Median interval: {show(statistics.median(times))}")


def versus(what, ours, name, theirs):
    row(what, show(ours), f"{name}: {show(theirs)}", f"{theirs / ours:.3g}×")


def beside_released(what, *arguments):
    ours = work("analysis", *arguments)["seconds"]
    versus(what, ours, "0.1.0", peer("analysis", *arguments, released=True))


def fits():
    header("Work", "pyhf-eft", "Beside", "Ratio")
    for name in ("ttgamma", "ttbar"):
        ours, what = work("global_fit", name)["seconds"], f"Global fit of stock {name}"
        versus(what, ours, "NextStat", peer("nextstat_fit", shared(f"data/{PUBLISHED[name][0]}")))
        versus(what, ours, "warm pyhf + JAX", peer("pyhf_fit", name, "jax"))
    beside_released("`region` on ttgamma", "region", "ttgamma", {}, {"pois": ["ctZ", "ctG"]})


def coefficients():
    header("One profiled set", "pyhf-eft", "Beside", "Ratio")
    for name, poi in (("diboson", "cW"), ("ttgamma", "ctZ"), ("smefit_top10", "OtG")):
        options = {"poi": poi, "profile": "all", "expected": False}
        beside_released(f"{poi} of {name}", "interval", name, {}, options)
    ratios, polynomials = (
        work("analysis", "interval", name, {}, {**options, "poi": poi})["seconds"]
        for name, poi in (("hgg", "chg"), ("smefit_top10", "OtG"))
    )
    versus("chg of H → γγ, ten coefficients in ratios", ratios, "OtG of smefit_top10", polynomials)


def sizes():
    header("Whole command", "Time", "Memory")

    def whole(what, *arguments):
        found = work("command", *arguments)
        row(what, show(found["seconds"]), f"{found['megabytes']:.0f} MB")

    linear, full = (shared(f"cases/smefit_global{end}.json.gz") for end in ("_linear", ""))
    count = len(case("smefit_global_linear")[1].config.par_order)
    whole(f"All {count} profiled sets of smefit_global_linear", "interval", linear, "--profile=all")
    one = "interval", full, "--poi=OtZ", "--profile=all", "--no-expected"
    whole("OtZ of smefit_global, profiled, `--method wilks`", *one, "--method=wilks")
    whole("The same with our distribution, `--precision 0.005`", *one, "--precision=0.005")
    for what, name, make, *options in (
        ("`inspect`: 50 coefficients, 20 samples", "inspect", generated.many_coefficients),
        (
            "`interval`: 2,000 bins, 2,000 shared parameters",
            "interval",
            generated.many_bins,
            "--no-expected",
        ),
    ):
        pyhf_eft.save(pyhf_eft.load(make()), f"{FOLDER.name}/large.json")
        whole(what, name, f"{FOLDER.name}/large.json", *options)


if __name__ == "__main__":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    archive = subprocess.check_output(["git", "archive", RELEASED, "src"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", FOLDER.name], input=archive, check=True)
    work("analysis", "interval", "diboson", {}, {"poi": "cW"})  # compiles, if need be
    parts = (suite, fits, coefficients, sizes)
    for part in [part for part in parts if part.__name__ in sys.argv] or parts:
        part()
