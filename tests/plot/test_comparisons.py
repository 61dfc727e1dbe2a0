"""Sets against a number, limits on Λ, and the frame of a figure."""

import csv
import math
from dataclasses import replace

import numpy as np
import pytest
from support import counting, gaussian, inputs

import pyhf_eft
from pyhf_eft import plot

pyplot = pytest.importorskip("matplotlib.pyplot")

Z = 1.959964


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def sets(**options):
    """The set of a is 1 ± Z, that of b is (−2 ± Z) / 100, and z has no effect."""
    terms = {"a": [1, 0], "b": [0, 100], "z": [0, 0]}
    with pytest.warns(pyhf_eft.EFTWarning):
        return pyhf_eft.interval(*inputs(gaussian([1, -2], terms)), poi=list(terms), **options)


def test_the_reach_is_from_the_outermost_end_and_the_dimension(tmp_path):
    labels = {"b": {"dimension": 8}}
    couplings = np.array([0.01, 1, (4 * math.pi) ** 2])
    wanted = [*(couplings / (1 + Z)) ** (1 / 2), *(100 * couplings / (2 + Z)) ** (1 / 4)]
    ax = plot.reach(sets(), labels=labels, dimension=6)
    assert [bar.get_width() for bar in ax.patches] == pytest.approx(wanted, rel=1e-4)
    assert "no limit" in [text.get_text() for text in ax.texts]
    pyhf_eft.export.csv(sets(), tmp_path / "a.csv", labels=labels, reach=True, dimension=6)
    with (tmp_path / "a.csv").open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if row["coupling"]]
    assert [float(row["observed_limit"]) for row in rows[:6]] == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(
    ("entry", "power", "size"),
    [
        ({"label": r"$f_{T0}/\Lambda^4$"}, 4, 1),
        ({"label": r"$\frac{c_W}{\Lambda^{2}}$"}, 2, 1),
        ({"unit": "TeV⁻⁴", "dimension": 8}, 4, 1),
        ({"unit": "1/TeV$^2$"}, 2, 1),
        ({"unit": "$10^{-3}$ TeV$^{-2}$"}, 2, 1e-3),
        ({"unit": r"$\times 10^{-6}\,\mathrm{GeV}^{-2}$"}, 2, 1),
        ({"unit": r"$5 \cdot 10^{2}$ TeV$^{-4}$"}, 4, 500),
    ],
)
def test_the_reach_takes_the_dimension_and_the_size_from_the_labels(entry, power, size):
    ax = plot.reach(sets()[:1], labels={"a": entry}, couplings=[1])
    assert ax.patches[0].get_width() == pytest.approx((size * (1 + Z)) ** (-1 / power), rel=1e-4)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"label": "$c_W$"}, "--dimension 6 or"),
        ({"label": r"$c/\Lambda^2$", "unit": "TeV$^{-4}$"}, r"dimensions \[6, 8\]"),
        ({"unit": "fb", "dimension": 6}, "cannot read the unit 'fb'"),
        ({"label": r"$10^3 c/\Lambda^2$"}, "power of 10"),
    ],
)
def test_the_reach_is_not_guessed(entry, message):
    with pytest.raises(pyhf_eft.InputError, match=message):
        plot.reach(sets()[:1], labels={"a": entry})


def test_the_header_of_alice_has_the_luminosity_and_labels_may_hold_any_sign(tmp_path):
    pytest.importorskip("mplhep")
    labels = {"a": "$c_{5% #1}$"}
    plot.save(sets()[0], tmp_path / "a.svg", experiment="ALICE", lumi=137.5, labels=labels)
    assert "137.5" in (tmp_path / "a.svg").read_text(encoding="utf-8")
    pyhf_eft.export.latex(sets()[0], tmp_path / "a.tex", labels=labels)
    assert r"$c_{5\% \#1}$" in (tmp_path / "a.tex").read_text(encoding="utf-8")


def test_sets_are_drawn_at_the_numbers_in_their_names():
    data, model = inputs(counting([100], [100.0], {"c": [1.0]}))
    results = [
        pyhf_eft.interval(data, model, blind=True, lumi_scale=x, name=f"{140 * x} /fb")
        for x in (100, 1, 10)
    ]
    ax = plot.against(results, title="luminosity")
    bars = np.array([np.ravel(one.get_data()) for one in ax.lines if "CL" in one.get_label()])
    assert list(bars[:, 0]) == [140, 1400, 14000]
    assert bars[:, 3] - bars[:, 2] == pytest.approx(2 * Z / np.sqrt([1e2, 1e3, 1e4]), rel=0.01)
    for name, message in ((None, "has no name"), ("ee", "is no number"), ("3 /ab", "one unit")):
        with pytest.raises(pyhf_eft.InputError, match=message):
            plot.against([*results, replace(results[0], name=name)])


@pytest.mark.parametrize("experiment", ["ATLAS", "CMS", "Belle II"])
def test_the_header_and_the_ranges(tmp_path, experiment):
    pytest.importorskip("mplhep")
    frame = {"status": "Preliminary", "lumi": 138, "energy": 13.6, "xlim": (-70, 90)}
    before = dict(pyplot.rcParams)
    plot.save(sets()[0], tmp_path / "a.svg", experiment=experiment, **frame)
    text = (tmp_path / "a.svg").read_text(encoding="utf-8")
    assert all(part in text for part in (experiment, "Preliminary", "138", "13.6", "80"))
    assert dict(pyplot.rcParams) == before


def test_the_fit_is_drawn_with_the_edges_of_its_bins_and_the_ends_of_the_set():
    result = pyhf_eft.fit(*inputs(counting([110, 60], [100.0, 50.0], {"c": [0.1, 0.3]})))
    labels = {"SR": {"label": "$p_T$", "unit": "GeV", "edges": [0, 50, 200]}}
    ax = plot.fit(result, labels=labels)
    assert ax.get_xlabel() == "$p_T$ [GeV]"
    steps = [one.get_data() for one in ax.patches if "CL" in one.get_label()]
    assert [list(one.edges) for one in steps] == [[0, 50, 200]] * 2
    ends = [end.value for end in result.at_ends]
    assert [one.values[1] for one in steps] == pytest.approx(50 * (1 + 0.3 * np.array(ends)))
    with pytest.raises(pyhf_eft.InputError, match="edges"):
        plot.fit(result, labels={"SR": {"edges": [0, 50]}})
