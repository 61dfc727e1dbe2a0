import io

import numpy as np
import pytest
from support import counting, gaussian, inputs

import pyhf_eft
from pyhf_eft import plot

pyplot = pytest.importorskip("matplotlib.pyplot")

#: As TeX, this would fail to parse.
NAME = r"$\bad_{x$_"


@pytest.fixture(scope="module")
def results():
    data, model = inputs(
        gaussian([3.0, 0.2], {f"{NAME}^2": [1, 0], "y": [0.2, 1e-3], "z": [0, 0]}, poi=NAME)
    )
    coverage = pyhf_eft.coverage(data, model, {NAME: [0, 1]}, method=pyhf_eft.Method(toys=50))
    return {
        "interval": pyhf_eft.interval(data, model),
        "summary": [pyhf_eft.interval(data, model, poi=name) for name in (NAME, "y", "z")],
        "limit": pyhf_eft.limit(data, model),
        "region": pyhf_eft.region(data, model, [NAME, "y"]),
        "test_point": pyhf_eft.test_point(data, model, {NAME: 1.0}),
        "asimov": pyhf_eft.asimov(data, model),
        "inspect": pyhf_eft.inspect(model),
        "eigenbasis": pyhf_eft.eigenbasis(model),
        "coverage": coverage,
        "toys": coverage,
    }


@pytest.mark.parametrize("name", plot.__all__)
@pytest.mark.parametrize("style", ["default", "ATLAS"])
def test_names_are_drawn_as_text_on_the_given_axes(results, name, style):
    with pyplot.style.context(
        style if style == "default" else pytest.importorskip("mplhep").style.ATLAS
    ):
        figure, ax = pyplot.subplots()
        assert getattr(plot, name)(results[name], ax) is ax
        figure.savefig(io.BytesIO())
    assert any(NAME in text.get_text() for text in figure.findobj(pyplot.Text))
    pyplot.close(figure)


def test_the_shaded_set_ends_where_the_curves_cross():
    result = pyhf_eft.interval(
        *inputs(counting([150, 80], [100.0, 50.0], {"c": [0.1, 0], "c*c": [0.4, 0.5]}))
    )
    ax = plot.interval(result)
    (x, q), (_, critical) = (line.get_data() for line in ax.lines[:2])
    crossings = x[np.flatnonzero(np.diff(q < critical))]
    assert crossings == pytest.approx(np.ravel(result.intervals), abs=0.01)
    assert len(ax.patches) == len(result.intervals) == 2
    pyplot.close(ax.figure)
