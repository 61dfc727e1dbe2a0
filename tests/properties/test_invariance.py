"""Results do not change with what should not matter."""

import functools
import json

import numpy as np
import pytest
import yaml
from properties.models import gaussian, histfactory, results, same
from support import inputs

import pyhf_eft
from pyhf_eft import Workspace, build

SEEDS = (0, 1)
every_seed = pytest.mark.parametrize("seed", SEEDS)
every_kind = pytest.mark.parametrize("make", [histfactory, gaussian])
pytestmark = pytest.mark.filterwarnings("ignore:The inputs have nuisance parameters of the same")


@functools.cache
def expected(make, seed):
    return same(results(pyhf_eft.load(make(seed))))


def changed(value, change):
    """A copy with ``change`` applied to every value, from the leaves up."""
    if isinstance(value, dict):
        value = {key: changed(item, change) for key, item in value.items()}
    elif isinstance(value, list):
        value = [changed(item, change) for item in value]
    return change(value)


def floats(value):
    return float(value) if type(value) is int else value


def tuples(value):
    return tuple(value) if isinstance(value, list) else value


def arrays(value):
    numeric = isinstance(value, list) and value and not isinstance(value[0], dict | str)
    return np.array(value) if numeric else value


def numpy_scalars(value):
    return np.array(value)[()] if isinstance(value, int | float) else value


every_form = pytest.mark.parametrize("form", [floats, tuples, arrays, numpy_scalars])


@every_kind
@every_form
def test_types_in_a_file(make, form):
    assert results(pyhf_eft.load(changed(make(0), form))) == expected(make, 0)


@every_form
def test_types_in_the_arguments_of_the_builders(form):
    def edited(form):
        def given(value):
            return changed(value, form)

        points = [
            {"point": {"c": c}, "yields": [90 + 3 * c + c * c, 50 - c + 2 * c * c]}
            for c in (0, 1, -2)
        ]
        terms = build.derive(given(points), degree=given(2)).to_terms("relative")
        spec = build.attach(
            histfactory(0),
            "fakes",
            given(terms),
            channel=given(["SR"]),
            errors=given({"c": [1, 2]}),
        )
        spec = build.mark(spec, {"fakes": "b"}, channel=given(["CR"]))
        spec = build.keep(spec, given(["b", "c"]))
        return build.configure(spec, fix=given({"stat_SR": 1}), bounds=given({"c": [-1, 4]}))

    assert edited(form) == edited(lambda value: value)


CALLS = {
    "interval": lambda data, model, given: (
        pyhf_eft.interval(data, model, poi="b", cl=given([0.68]), expected=False)[0].intervals
    ),
    "test_point": lambda data, model, given: (
        pyhf_eft.test_point(data, model, given({"a": 1}), profile=given(["b"]), method="wilks").q
    ),
    "asimov": lambda data, model, given: (
        pyhf_eft.asimov(data, model, poi=given(["a"]), at=given({"a": 1})).L
    ),
    "coverage": lambda data, model, given: [
        row.coverage
        for row in pyhf_eft.coverage(
            data, model, given({"a": [0, 1]}), method=pyhf_eft.Method(toys=20)
        ).results
    ],
    "region": lambda data, model, given: (
        pyhf_eft.region(
            data, model, given(["a", "b"]), ranges=given([[-3, 3], [0, 4]]), method="wilks"
        ).best_fit
    ),
    "hypotest": lambda data, model, given: pyhf_eft.hypotest(
        given(1), data, model, given([1, 0]), given([[-9, 9], [0, 9]]), given([False, True])
    ),
    "upper_limit": lambda data, model, given: pyhf_eft.upper_limit(
        data, model, given([0, 1, 2, 3]), expected=False
    )[0],
}


@pytest.mark.parametrize("name", CALLS)
def test_types_in_the_arguments_of_the_analyses(name):
    data, model = inputs(gaussian(0))
    plain = np.ravel(CALLS[name](data, model, lambda value: value))
    for form in (floats, tuples, arrays, numpy_scalars):
        given = functools.partial(changed, change=form)
        assert np.ravel(CALLS[name](given(data), model, given)) == same(plain), form.__name__


@every_kind
@every_seed
def test_order_of_channels_samples_modifiers_settings_and_terms(make, seed):
    rng = np.random.default_rng(seed)

    def shuffled(value):
        if isinstance(value, dict):
            keys = rng.permutation(list(value)).tolist()
            return {key.replace("a*b", "b*a"): value[key] for key in keys}
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return [value[index] for index in rng.permutation(len(value))]
        return value

    assert results(pyhf_eft.load(changed(make(seed), shuffled))) == expected(make, seed)


@every_seed
def test_order_and_unit_of_gaussian_bins(seed):
    spec, rng = gaussian(seed), np.random.default_rng(seed)
    order, units = rng.permutation(4), 10.0 ** rng.integers(-6, 7, 4)
    for holder, keys in ((spec, ("observed", "sm")), (spec["terms"], list(spec["terms"]))):
        holder.update({key: (holder[key] * units)[order] for key in keys})
    spec["covariance"] = (spec["covariance"] * np.outer(units, units))[np.ix_(order, order)]
    assert results(pyhf_eft.load(spec)) == expected(gaussian, seed)


def halves(seed):
    whole = pyhf_eft.load(histfactory(seed))
    return [whole.prune(channels=[name]) for name in whole.channels]


@every_seed
@pytest.mark.parametrize("step", [1, -1])
def test_order_of_workspaces_that_each_hold_some_settings(seed, step):
    parts = [dict(half) for half in halves(seed)]
    (first,), (second,) = (part["measurements"] for part in parts)
    first["name"] = "other"
    first["config"]["parameters"], second["config"]["parameters"] = (
        first["config"]["parameters"][:2],
        second["config"]["parameters"][2:],
    )
    assert results(pyhf_eft.load(parts[::step])) == expected(histfactory, seed)


@every_kind
def test_order_of_independent_files(make):
    first, second = make(0), make(1)
    if make is histfactory:
        first = halves(0)[0].prune(modifiers=["lumi"])
        second = halves(1)[1]
    forward, backward = (
        results(pyhf_eft.load(parts, independent=True))
        for parts in ([first, second], [second, first])
    )
    assert forward == same(backward)


def settings_of(spec):
    return spec.get("parameters") or spec["measurements"][0]["config"]["parameters"]


@every_kind
@every_seed
def test_start_values_of_coefficients(make, seed):
    spec, rng = make(seed), np.random.default_rng(seed)
    settings_of(spec)[-1]["inits"] = [rng.uniform(0, 3)]
    settings_of(spec).append({"name": "a", "inits": [rng.uniform(-3, 3)]})
    assert results(pyhf_eft.load(spec)) == expected(make, seed)


@every_seed
def test_start_values_of_nuisance_parameters(seed):
    spec, rng = histfactory(seed), np.random.default_rng(seed)
    settings_of(spec)[0]["inits"] = [rng.uniform(0.95, 1.05)]
    settings_of(spec).append({"name": "shape_SR", "inits": [rng.uniform(1, 2)]})
    settings_of(spec).append({"name": "fakes_CR", "inits": rng.uniform(0.7, 1.3, 2)})
    assert results(pyhf_eft.load(spec)) == expected(histfactory, seed)


@every_kind
@pytest.mark.parametrize(("seed", "unit"), [(0, 1e-6), (1, 1e5)])
def test_unit_of_a_coefficient(make, seed, unit):
    def rescaled(value):
        if isinstance(value, dict) and "a*a" in value:
            return {name: np.multiply(v, unit ** name.count("a")) for name, v in value.items()}
        return value

    loaded = pyhf_eft.load(changed(make(seed), rescaled))
    assert results(loaded, unit=unit) == expected(make, seed)


@every_kind
@every_seed
def test_saving_and_loading(make, seed, tmp_path):
    loaded = pyhf_eft.load(make(seed))
    (tmp_path / "typed.yaml").write_text(yaml.safe_dump(make(seed)))
    for name in ("saved.json", "saved.json.gz", "saved.yaml"):
        pyhf_eft.save(loaded, tmp_path / name)
    for path in tmp_path.iterdir():
        # As text, so that even the types of the numbers are the same, as checkpoints need.
        assert json.dumps(pyhf_eft.load(path), sort_keys=True) == json.dumps(loaded, sort_keys=True)
    assert results(pyhf_eft.load(tmp_path / "saved.json")) == expected(make, seed)


def with_a_spare_sample(workspace):
    spare = {"name": "spare", "type": "eftscale", "data": {"a": 1, "z": 1}}
    value = {"name": "spare", "data": [5, 5], "modifiers": [spare]}
    return pyhf_eft.load(
        workspace, [{"op": "add", "path": "/channels/0/samples/0", "value": value}]
    )


METHODS = {
    "constructor": Workspace,
    "sorted": Workspace.sorted,
    "build": lambda w: Workspace.build(w.model(), w.data(w.model())),
    "build_from_arrays": lambda w: Workspace.build(w.model(), np.array(w.data(w.model()))),
    "prune_nothing": lambda w: w.prune(),
    "prune_a_spare": lambda w: with_a_spare_sample(w).prune(samples=["spare"]),
    "rename": lambda w: w.rename(
        modifiers={"eft": "x", "k": "y", "stat_SR": "z"},
        samples={"signal": "A"},
        channels={"SR": "B"},
        measurements={"fit": "C"},
    ),
    "combine": lambda w: Workspace.combine(
        w.prune(channels=["SR"]), w.prune(channels=["CR"]), join="outer"
    ),
    "merge_channels": lambda w: Workspace.combine(
        w.prune(samples=["fakes"]), w.prune(samples=["square"]), "left outer", merge_channels=True
    ),
}


@pytest.mark.parametrize("name", METHODS)
def test_workspace_methods(name):
    after = METHODS[name](pyhf_eft.load(histfactory(1)))
    assert isinstance(after, Workspace)
    assert results(after) == expected(histfactory, 1)


@every_seed
def test_swapping_the_names_of_coefficients(seed):
    swapped = pyhf_eft.load(histfactory(seed)).rename(modifiers={"a": "b", "b": "a"})
    assert results(swapped, names=("b", "a")) == expected(histfactory, seed)
