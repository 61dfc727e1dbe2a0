"""Try each constant that steers a search at half and at twice its value, for docs/validation.md.

    python docs/scripts/constants.py [PATTERN ...]

A pattern such as 'fitting.search.*' selects constants by module and name. Each trial repeats the
workloads that use the constant's module, in a process of its own. It prints how many results then
differ by more than their tolerance, and the work relative to that with the constant unchanged.
It needs Linux and the published inputs. All trials together take about two hours on one core.
"""

import ast
import collections
import fnmatch
import importlib
import multiprocessing
import sys
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))

from brute_force.models import random_model
from support import SUITE, case, inputs

import pyhf_eft
from pyhf_eft.compiled import cache
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.toys.job import ToyJob
from pyhf_eft.likelihood.histfactory.yields import CompiledYields
from pyhf_eft.surfaces.descent import newton

PACKAGE = Path(pyhf_eft.__file__).parent
WILKS = pyhf_eft.Method("wilks", progress=False)
#: The random models. The search was not developed on these seeds.
MODELS = {seed: random_model(seed) for seed in range(7000, 7040)}
#: The members of the suite for which ``auto`` takes toys and needs no more than a few seconds.
QUICK = ("tutorial", "2Ljets", "3L_onshell", "DV_muon", "sbottom")
WORK = collections.Counter()

# Each workload yields pairs of a label and a function. The function returns some numbers, and the
# tolerance within which they count as unchanged.


def ends(ranges, errors=0.0):
    """The ends of some ranges, which must agree to 1% of their span with 0, plus some errors."""
    found = np.ravel(ranges)
    return found, 0.01 * np.ptp([0.0, *found[np.isfinite(found)]]) + errors


def profiled_set(model):
    data, pdf = inputs(model.document())
    result = pyhf_eft.interval(data, pdf, poi="a", profile="all", method=WILKS, expected=False)
    return ends(result.intervals)


def random_sets():
    for seed, model in MODELS.items():
        yield f"set {seed}", lambda model=model: profiled_set(model)


def suite_sets():
    for name in SUITE:
        yield (
            name,
            lambda name=name: ends(
                pyhf_eft.interval(*case(name), method="asymptotic", expected=False).intervals
            ),
        )


def limits(name):
    """The observed and the expected limits, which must agree to 1% of their span."""
    result = pyhf_eft.limit(*case(name), method="asymptotic")
    return ends([(one.lower, one.upper) for one in (result.observed, *result.expected)])


def suite_limits():
    for name in QUICK:
        yield f"limit {name}", lambda name=name: limits(name)


def region_areas(model):
    """The area within the outlines, which must agree to 5%, and whether the region is complete."""
    result = pyhf_eft.region(*inputs(model.first(2).document()), ["a", "b"], method=WILKS)
    outlines = [np.array(island.outline).T for island in result.contours[0].islands]
    area = sum(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for x, y in outlines)
    return np.array([area, result.complete]), np.array([0.05 * area, 0.0])


def random_regions():
    for seed, model in list(MODELS.items())[:24]:
        if len(model.names) > 1:
            yield f"region {seed}", lambda model=model: region_areas(model)


def toy_tail(name):
    """The mean q of the highest tenth of 200 toys at c = 1, which must agree to 0.05."""
    problem = set_up(*case(name), None)
    truth = Profile(problem).at(np.ones(1))
    job = ToyJob(problem.likelihood, problem.box, truth.c, truth.c, truth.theta, (0, 0))
    return np.sort(job.run((0, 200))[:, 0])[-20:].mean(keepdims=True), 0.05


def suite_toys():
    for name in SUITE:
        yield f"toys {name}", lambda name=name: toy_tail(name)


def auto_set(name):
    method = pyhf_eft.Method("auto", progress=False)
    result = pyhf_eft.interval(*case(name), method=method, expected=False)
    return ends(result.intervals, 3 * np.ravel(result.errors))


def suite_auto():
    for name in QUICK:
        yield f"auto {name}", lambda name=name: auto_set(name)


def critical_value(model, is_joint):
    """The critical q at a tenth of each coefficient's unit, which must agree to 5%."""
    point = dict(zip(model.names, np.clip(0.1 * model.units, *model.bounds.T), strict=True))
    method = pyhf_eft.Method("asymptotic", precision=0.004, progress=False)
    tested, profile = (point, ()) if is_joint else ({"a": point["a"]}, "all")
    result = pyhf_eft.test_point(*inputs(model.document()), tested, profile=profile, method=method)
    critical = result.q_distribution.isf(0.05)
    return np.array([critical]), 0.05 * critical


def random_samples():
    for seed, model in list(MODELS.items())[:24]:
        if len(model.names) > 1:
            yield f"sampled {seed}", lambda m=model, s=seed: critical_value(m, s % 3 == 0)


#: The modules with constants that steer a search, and the workloads that use each.
WORKLOADS = {
    "fitting.newton.*": (random_sets, suite_toys),
    "fitting.search": (random_sets, suite_sets, suite_toys),
    "fitting.starts": (random_sets, suite_sets, suite_toys),
    "fitting.flat_directions": (),
    "fitting.*": (random_sets, suite_sets),
    "surfaces.nearest": (random_samples,),
    "surfaces.solutions": (random_samples,),
    "surfaces.*": (random_sets, random_samples),
    "inversion.line_scan": (random_sets, suite_sets),
    "inversion.line_crossings": (random_sets, suite_sets),
    "inversion.confidence_sets": (random_sets, suite_sets),
    "inversion.cls_limits": (suite_limits,),
    "inversion.line_guide": (suite_auto,),
    "inversion.line_pooled": (suite_auto,),
    "inversion.plane_extent": (random_regions,),
    "inversion.plane_lines": (random_regions,),
    "inversion.plane_sweep": (random_regions,),
    "hypothesis.toys.fits": (suite_toys,),
    "hypothesis.toys.directions": (suite_auto,),
    "hypothesis.toys.tilting": (suite_auto,),
    "hypothesis.toys.job": (suite_toys,),
    "distributions.sampled": (random_samples,),
    "distributions.weighted": (suite_auto,),
}


def constants(module):
    """The names of the numbers that a module defines at its top level."""
    for statement in ast.parse(Path(module.__file__).read_text(encoding="utf-8")).body:
        for target in getattr(statement, "targets", ()):
            if isinstance(target, ast.Name) and type(vars(module)[target.id]) in (int, float):
                yield target.id


def count_work():
    """Count evaluations of the likelihood and steps on surfaces. Unlike times, these repeat."""
    evaluator, descend = CompiledYields.evaluator, newton.descend

    def counting_evaluator(*arguments):
        evaluate = evaluator(*arguments)
        return lambda rows: (WORK.update(evaluations=len(rows)), evaluate(rows))

    CompiledYields.evaluator = counting_evaluator
    newton.descend = lambda *arguments: WORK.update(steps=descend(*arguments))


def run(workloads, module=None, name=None, value=None):
    """The results of the workloads, and their work, with one constant changed."""
    if module is not None:
        old = vars(module)[name]
        for other in [one for key, one in sys.modules.items() if key.startswith("pyhf_eft.")]:
            if other is module or (name[0] != "_" and vars(other).get(name) is old):
                setattr(other, name, value)
        if "@compiled" in Path(module.__file__).read_text(encoding="utf-8"):
            # Compiled code has the old value built in, so that of this package is compiled again.
            load = cache.Folder.load
            cache.Folder.load = lambda self, key: (
                None if key.startswith(module.__package__) else load(self, key)
            )
            cache.Folder.save = lambda *arguments: None
    count_work()
    results = {}
    for label, compute in (pair for workload in workloads for pair in workload()):
        try:
            results[label] = compute()
        except pyhf_eft.EFTError:
            results[label] = np.zeros(0), 0.0
    return results, dict(WORK)


def in_a_process(*arguments):
    receiver, sender = multiprocessing.Pipe(duplex=False)
    context = multiprocessing.get_context("fork")
    process = context.Process(target=lambda: sender.send(run(*arguments)))
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return None
    finally:
        process.join()


def differs(found, usual):
    (values, _), (expected, tolerance) = found, usual
    return values.shape != expected.shape or not np.all(
        np.isclose(values, expected, rtol=0, atol=tolerance, equal_nan=True)
    )


def report(found, usual):
    if found is None:
        return "fails"
    wrong = [label for label in usual[0] if differs(found[0][label], usual[0][label])]
    work = ", ".join(f"{kind} × {found[1].get(kind, 0) / n:.2f}" for kind, n in usual[1].items())
    is_same = found[1] == usual[1] and all(
        np.array_equal(found[0][label][0], values, equal_nan=True)
        for label, (values, _) in usual[0].items()
    )
    return "no effect" if is_same else f"{len(wrong)} of {len(usual[0])} differ {wrong}; {work}"


def main(patterns):
    for name in SUITE:
        case(name)  # The processes of the trials inherit the loaded models.
    usual = {}
    for path in sorted(PACKAGE.rglob("*.py")):
        short = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        workloads = next((w for key, w in WORKLOADS.items() if fnmatch.fnmatch(short, key)), ())
        if not workloads or path.stem == "__init__":
            continue
        module = importlib.import_module(f"pyhf_eft.{short}")
        for name in constants(module):
            if not any(fnmatch.fnmatch(f"{short}.{name}", pattern) for pattern in patterns):
                continue
            if workloads not in usual:
                usual[workloads] = in_a_process(workloads)
            old = vars(module)[name]
            for value in (max(old // 2, 1) if isinstance(old, int) else old / 2, 2 * old):
                text = report(in_a_process(workloads, module, name, value), usual[workloads])
                print(f"{short}.{name} = {value:g} for {old:g}: {text}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:] or ["*"])
