"""One piece of work, timed in a process of its own. It prints a line of JSON.

    python tests/benchmarks/work.py FUNCTION ARGUMENTS_AS_JSON

The functions that time pyhf-eft run under the last release too.
"""

import json
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pyhf
from support import case, inputs, published

import pyhf_eft

#: The toys are tripled until they take this many seconds.
ENOUGH = 1.0
QUIET = pyhf_eft.Method(precision=0.02, progress=False)


def timed(function, repeat=1):
    """The median time of a call, in seconds."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def warmed(name):
    """A case or a file, once the compiled code has been loaded."""
    pyhf_eft.interval(*case("diboson"), poi="cW", expected=False)
    pyhf_eft.test_point(*case("diboson"), {"cW": 0.1, "cHWB": 0.1}, method=QUIET)
    return inputs(name) if name.endswith(".json") else case(name)


def toy(name, at, profile):
    """One toy's two fits. The time of a single toy stands for the set-up, and is taken off."""
    data, model = warmed(name)

    def run(count):
        method = pyhf_eft.Method(toys=count, progress=False)
        return timed(
            lambda: pyhf_eft.coverage(data, model, at, cl=[0.95], method=method, profile=profile)
        )

    set_up = min(run(1), run(1))
    for count in (8, 60, 200, 600, 2000):
        if (seconds := run(count) - set_up) > ENOUGH * (4 if count < 200 else 1):
            break
    return {"seconds": seconds / (count - 1)}


def analysis(function, name, method, options):
    data, model = warmed(name)
    analyse, method = getattr(pyhf_eft, function), pyhf_eft.Method(**method, progress=False)
    return {"seconds": timed(lambda: analyse(data, model, method=method, **options))}


def hypotests(name, count):
    """A scan out to twice the limit by Wilks."""
    data, model = warmed(name)
    top = 2 * pyhf_eft.limit(data, model, method="wilks", expected=False).observed.upper
    options = {"method": pyhf_eft.Method("auto", progress=False), "return_expected_set": True}
    values = np.linspace(top / count, top, count)
    return {
        "seconds": timed(lambda: [pyhf_eft.hypotest(c, data, model, **options) for c in values])
    }


def global_fit(name):
    """From the nominal parameters, with the search for second minima."""
    from pyhf_eft.fitting.local_fit import Fitter
    from pyhf_eft.fitting.problem import set_up
    from pyhf_eft.fitting.search import Budget, Search

    problem = set_up(*published(name), None)
    start = np.append(1.0, problem.likelihood.nuisances.start)[None]

    def fit():
        fitter = Fitter(problem.likelihood)
        return Search(fitter, start, problem.box, problem.data, Budget()).run().fits()

    return {"seconds": timed(fit, 99)}


def load(path):
    return {"seconds": timed(lambda: pyhf_eft.load(path).model())}


def local_fit(path, together):
    """One fit of the WW card, from random starts like those of the peer's script."""
    from pyhf_eft.fitting.problem import set_up

    sizes = {"cW": 0.1, "cHDD": 60, "cHWB": 2, "cHl3": 1, "cHq3": 0.08, "cll1": 2}
    workspace, rng = pyhf_eft.load(path), np.random.default_rng(0)
    model = workspace.model()
    problem = set_up(workspace.data(model), model, "cW", "all")
    scale = [sizes[name] for name in problem.likelihood.coefficients]
    c = rng.standard_normal((48, 6)) * rng.choice([1, 4], (48, 1)) * scale
    starts = np.hstack([c, np.tile(problem.likelihood.nuisances.start, (48, 1))])

    def fit(batches):
        for batch in batches:
            problem.fitter.minima(batch, problem.box, problem.data, retry=False)

    fit([starts[:1]])
    return {"seconds": timed(lambda: fit(np.split(starts, 48 // together))) / 48}


def script_fit(script, card):
    """The mean time of 30 fits. The script prints one line before them and one after them."""
    with subprocess.Popen(
        [sys.executable, "-u", script, card, "30", "cW"], stdout=subprocess.PIPE
    ) as run:
        before, after = (time.perf_counter() for _ in run.stdout)
    return {"seconds": (after - before) / 30}


def nextstat_fit(path):
    import nextstat

    model = nextstat.HistFactoryModel.from_workspace(Path(path).read_text())
    return {"seconds": timed(lambda: nextstat.MaximumLikelihoodEstimator().fit_minimum(model), 5)}


def pyhf_fit(name, backend):
    """With JAX, after a first fit has compiled the model."""
    pyhf.set_backend(backend)
    times = [timed(lambda: pyhf.infer.mle.fit(*published(name))) for _ in range(2)]
    return {"seconds": times[-1]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(json.dumps({**found, "megabytes": int(peak) / 1024}))
