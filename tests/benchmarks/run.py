"""Time pyhf-eft beside its last release and its peers on one core, for docs/performance.md.

    python tests/benchmarks/run.py [suite] [loops] [fits] [coefficients] [sizes] [datacard]
                                   [large_card] [--alone]

It needs Linux, a git checkout, the published inputs, the test extras and ``pip install nextstat``.
It takes about two hours. ``--alone`` leaves out the release and the peers.
"""

import functools
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

import generated  # noqa: E402
import top_card  # noqa: E402
from support import PUBLISHED, ROOT, SUITE, case, shared  # noqa: E402

import pyhf_eft  # noqa: E402

#: The commit of the last release.
RELEASED = "f8215bd"
#: The speed of a shared core varies. So where this version seems slower than the release by more
#: than this factor, both are timed again.
SLOWER = 1.15
#: The most times that a pair of timings is repeated. The least time of each version counts.
REPEATS = 2
AUTO, ASYMPTOTIC = {"name": "auto"}, {"name": "asymptotic"}
FOLDER = tempfile.TemporaryDirectory()


def work(function, *arguments, released=False):
    """The time and the peak memory. The time is the whole process's, unless the work gives one."""
    path = [f"{FOLDER.name}/src"] if released else [str(ROOT / "src")]
    settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}
    settings["PYTHONPATH"] = os.pathsep.join([*path, str(HERE.parent)])
    script = [HERE / "command.py"] if function == "command" else [HERE / "work.py", function]
    call = [sys.executable, *script, json.dumps(arguments, default=str)]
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


def beside_released(what, *arguments, always_repeats=False):
    """Print the row of one piece of work under both versions, and return this version's record."""
    ours, theirs = work(*arguments), peer(*arguments, released=True)
    for _ in range(REPEATS):
        if always_repeats or ours["seconds"] > SLOWER * theirs:
            ours = min(ours, work(*arguments), key=lambda record: record["seconds"])
            theirs = min(theirs, peer(*arguments, released=True))
    ratio = f"{ours['seconds'] / theirs:.2f}"
    row(what, show(ours["seconds"]), f"{ours['megabytes']:.0f} MB", show(theirs), ratio)
    return ours


def released_header(title):
    header(title, "Time", "Memory", RELEASED, f"Time over that of {RELEASED}")


def suite():
    released_header("The suite")
    for name in SUITE:
        for function, options in (("interval", {"expected": False}), ("limit", {})):
            beside_released(f"{name}: `{function}`", "analysis", function, name, AUTO, options)


def loops():
    released_header("Twenty calls of `hypotest` with the band")
    for name in ("staus", "4L"):
        beside_released(name, "hypotests", name, 20)
    wz = f"{FOLDER.name}/wz.json"
    card, scaling = (shared(f"data/cards/wz/{name}") for name in ("card.txt", "scaling.json"))
    work("command", "import", "combine", card, "--scaling", scaling, "-o", wz)
    released_header("The WZ card")
    beside_released("`region`", "analysis", "region", wz, AUTO, {"pois": ["cwww", "cw"]})
    beside_released("`impacts`", "analysis", "impacts", wz, AUTO, {"poi": "cw"})


def versus(what, ours, name, theirs):
    row(what, show(ours), f"{name}: {show(theirs)}", f"{theirs / ours:.3g}×")


def fits():
    released_header("Fits and regions")
    ours = {
        name: beside_released(f"Global fit of stock {name}", "global_fit", name)["seconds"]
        for name in ("ttgamma", "ttbar")
    }
    pois = {"pois": ["ctZ", "ctG"]}
    beside_released("`region` on ttgamma", "analysis", "region", "ttgamma", AUTO, pois)
    header("Work", "pyhf-eft", "Beside", "Ratio")
    for name, seconds in ours.items():
        what, path = f"Global fit of stock {name}", shared(f"data/{PUBLISHED[name][0]}")
        versus(what, seconds, "NextStat", peer("nextstat_fit", path))
        versus(what, seconds, "warm pyhf + JAX", peer("pyhf_fit", name, "jax"))


def coefficients():
    released_header("One profiled set")
    pois = {"diboson": "cW", "ttgamma": "ctZ", "smefit_top10": "OtG", "hgg": "chg"}
    for name, poi in pois.items():
        options = {"poi": poi, "profile": "all", "expected": False}
        beside_released(f"{poi} of {name}", "analysis", "interval", name, ASYMPTOTIC, options)


def sizes():
    released_header("Whole command")

    def whole(what, *arguments):
        beside_released(what, "command", *arguments)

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


def alone(what, *arguments):
    record = work("command", *arguments)
    row(what, show(record["seconds"]), f"{record['megabytes']:.0f} MB")


def datacard():
    card, ww = shared("data/cards/ww/datacard.txt"), f"{FOLDER.name}/ww.json"
    released_header("The WW card")
    repeated = functools.partial(beside_released, always_repeats=True)
    repeated("`import combine`", "command", "import", "combine", card, "-o", ww)
    repeated("Loading the workspace", "load", ww)
    for what, name, *options in (
        ("Six individual sets", "interval", "--method=asymptotic"),
        ("`region` of cW and cHq3", "region", "--poi=cW", "--poi=cHq3", "--method=asymptotic"),
        ("`interval --poi cW --method auto`", "interval", "--poi=cW", "--method=auto"),
    ):
        repeated(what, "command", name, ww, *options)
    example = "interval", ROOT / "workspaces/diboson.json"
    repeated("The README's first example", "command", *example)
    beside_released("One toy of cW, with five coefficients profiled", "toy", ww, {"cW": 0.1}, "all")
    header("Work", "pyhf-eft", "Beside", "Ratio")
    timings = [
        [peer("script_fit", shared("tools/ww_card.py"), card)]
        + [work("local_fit", ww, together)["seconds"] for together in (1, 48)]
        for _ in range(1 + REPEATS)
    ]
    script, single, in_batch = map(min, zip(*timings, strict=True))
    versus("One local fit, alone", single, "JAX and BFGS", script)
    versus("One of 48 that run together", in_batch, "JAX and BFGS", script)

    header("Whole command", "Time", "Memory")
    profiled = "--profile=all", "--no-expected"
    alone("WW: `fit --profile all`", "fit", ww, "--poi=cW", "--profile=all")
    alone("WW: cW profiled, by Wilks", "interval", ww, "--poi=cW", *profiled, "--method=wilks")
    alone(
        "WW: cW profiled, by our distribution",
        "interval",
        ww,
        "--poi=cW",
        *profiled,
        "--method=asymptotic",
    )


def large_card():
    header("Whole command", "Time", "Memory")
    profiled = "--profile=all", "--no-expected"
    made, top = top_card.TopCard(), f"{FOLDER.name}/top.json"
    scaled, scaling = made.write_scaled(FOLDER.name)
    forms = {"scaling": [scaled, "--scaling", scaling]}
    forms["templates"] = [made.write_templates(FOLDER.name)]
    for form, source in forms.items():
        alone(f"Top, {form}: import", "import", "combine", *source, "-o", top)
        wilks = "--poi=c0", *profiled, "--method=wilks"
        alone(f"Top, {form}: one set profiled, by Wilks", "interval", top, *wilks)


if __name__ == "__main__":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    archive = subprocess.check_output(["git", "archive", RELEASED, "src"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", FOLDER.name], input=archive, check=True)
    for released in (False, True):  # Each version compiles its engine here, if need be.
        options = {"poi": "cW", "profile": "all", "expected": False}
        work("analysis", "interval", "diboson", ASYMPTOTIC, options, released=released)
    parts = (suite, loops, fits, coefficients, sizes, datacard, large_card)
    for part in [part for part in parts if part.__name__ in sys.argv] or parts:
        part()
