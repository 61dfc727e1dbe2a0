import io
from dataclasses import replace

import numpy as np
import pytest
from support import ODD_NAME, counting, every_result, gaussian, inputs

import pyhf_eft
from pyhf_eft import plot

pyplot = pytest.importorskip("matplotlib.pyplot")

DRAWN = [name for name in plot.__all__ if name != "save"]


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def drawn(name):
    """What the plot of this name takes."""
    if name == "against":
        return [replace(every_result()["interval"], name=number) for number in ("1", "2")]
    return every_result()["summary" if name == "reach" else name]


def draw(name, *axes, **options):
    return getattr(plot, name)(
        drawn(name), *axes, **options, **{"dimension": 6} if name == "reach" else {}
    )


def texts(ax):
    return [text.get_text() for text in ax.figure.findobj(pyplot.Text)]


def line(ax, label):
    return next(one for one in ax.lines if one.get_label() == label)


@pytest.mark.parametrize("name", DRAWN)
def test_names_are_drawn_as_text_on_the_given_axes(name):
    figure, ax = pyplot.subplots()
    assert draw(name, ax) is ax
    figure.savefig(io.BytesIO(), format="svg")
    assert any(ODD_NAME in text.replace(r"\$", "$") for text in texts(ax))


@pytest.mark.parametrize("name", DRAWN)
def test_labels_replace_names(name):
    ax = draw(name, labels={ODD_NAME: "$c_W$"})
    assert any("$c_W$" in text for text in texts(ax))
    assert not any("bad" in text for text in texts(ax))


@pytest.mark.parametrize("experiment", ["ATLAS", "CMS"])
@pytest.mark.parametrize("name", ["interval", "summary", "region", "limit"])
def test_the_legend_is_clear_of_the_header_and_the_data(name, experiment):
    mplhep = pytest.importorskip("mplhep")
    with pyplot.style.context(getattr(mplhep.style, experiment)):
        ax = getattr(plot, name)(every_result()[name], labels={ODD_NAME: "$c_W$"})
        before = set(ax.get_children())
        getattr(mplhep, experiment.lower()).label("Internal", data=True, lumi=140, ax=ax)
        ax.figure.draw_without_rendering()
    header = [one.get_window_extent() for one in set(ax.get_children()) - before]
    legend = ax.get_legend().get_window_extent()
    assert header
    assert not legend.count_overlaps(header)
    # The curves and the shading of a scan fill the frame, and only its critical value stays clear.
    for artist in [line(ax, "critical value")] if name == "interval" else (*ax.lines, *ax.patches):
        assert not artist.get_window_extent().count_overlaps([legend, *header])


def test_the_sets_end_where_the_curves_cross():
    result = pyhf_eft.interval(
        *inputs(counting([150, 80], [100.0, 50.0], {"c": [0.1, 0], "c*c": [0.4, 0.5]})),
        method="wilks",
    )
    ax = plot.interval(result)
    x, critical = line(ax, "critical value").get_data()
    for label, pieces in (("observed", result.intervals), ("expected", result.expected_intervals)):
        crossings = x[np.flatnonzero(np.diff(line(ax, label).get_ydata() < critical))]
        assert crossings == pytest.approx(np.ravel(pieces), abs=0.01)
    ax.figure.draw_without_rendering()
    boxes = [one.get_window_extent() for one in ax.patches]
    shaded = [box.transformed(ax.transData.inverted()).intervalx for box in boxes]
    assert np.ravel(shaded) == pytest.approx(np.ravel(result.intervals))
    assert [box.height for box in boxes] == pytest.approx([ax.bbox.height] * 2)
    assert np.nanmax(line(ax, "observed").get_ydata()) > ax.get_ylim()[1]


def test_the_expected_region_is_the_blind_one():
    data, model = inputs(gaussian([1, 2], {"a": [1, 0], "b": [1, 1]}))
    result = pyhf_eft.region(data, model, ["a", "b"], expected=True)
    blind = pyhf_eft.region(None, model, ["a", "b"], blind=True)
    assert result.contours[0].expected_islands == blind.contours[0].islands
    for drawn in (result, [pyhf_eft.region(data, model, ["a", "b"]), blind]):
        assert "expected, 95% CL" in texts(plot.region(drawn))


@pytest.mark.parametrize("name", ["interval", "summary", "region", "toys", "coverage", "asimov"])
def test_the_switch_for_wilks(name):
    for wilks in (True, False):
        ax = getattr(plot, name)(every_result()[name], wilks=wilks)
        assert any("Wilks" in text for text in texts(ax)) == wilks


def test_scale_factors_multiply_the_bars_but_not_their_numbers():
    terms = {"a": [1, 0, 0], "b": [0, 100, 0], "c": [0, 0, 1e-6]}
    results = pyhf_eft.interval(
        *inputs(gaussian([0, 0, 0], terms)), poi=["a", "b", "c"], profile="all"
    )
    ax = plot.summary(results, labels={"a": {"unit": "TeV$^{-2}$"}})
    assert [tick.get_text() for tick in ax.get_yticklabels()] == [
        "a [TeV$^{-2}$]",
        "b (× 100)",
        r"c ($\times\,10^{-6}$)",
    ]
    assert "profiled over a, b, c" in texts(ax)
    ax.figure.draw_without_rendering()
    bars = [one for one in ax.lines if one.get_label().startswith("observed")]
    assert [bar.get_xdata()[1] for bar in bars] == pytest.approx([1.96] * 3, abs=1e-3)
    assert {"[−2.0, 2.0]", "[−0.020, 0.020]"} <= set(texts(ax))


def test_results_share_a_figure_only_if_they_can_be_told_apart(tmp_path):
    full, limit = every_result()["interval"], every_result()["limit"]
    ax = plot.interval([full, replace(full, changes=("stat. only",))])
    assert {"observed, full model", "stat. only"} <= set(texts(ax))
    for results, message in [
        ([full, replace(full, best_fit=0.0)], "apart"),
        ([full, limit], "share"),
        ([limit, replace(limit, name="other")], "one"),
    ]:
        with pytest.raises(pyhf_eft.InputError, match=message):
            plot.save(results, tmp_path / "x.png")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (r"c: '$\nonsense$'", "cannot draw the label of c"),
        ("c: '$c_W'", "do not pair up"),
        ("c: c_W", "outside"),
        (r'c: "$\tau$"', "single quotes"),
        (r'c: "$\Lambda\q$"', "single quotes"),
        ("c: {units: TeV}", "write NAME: LABEL"),
    ],
)
def test_bad_labels_are_refused(tmp_path, text, message):
    (tmp_path / "labels.yaml").write_text(text)
    with pytest.raises(pyhf_eft.InputError, match=message):
        plot.interval(every_result()["interval"], labels=tmp_path / "labels.yaml")
