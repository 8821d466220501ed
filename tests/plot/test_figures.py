import matplotlib.pyplot as plt
import numpy as np
import pytest
from toy import toy

import forestall as fs
from forestall import plot


@pytest.fixture
def ax():
    """An `Axes` that must end up labelled and drawable."""
    figure, ax = plt.subplots()
    yield ax
    assert ax.get_xlabel() and ax.get_ylabel()
    figure.canvas.draw()
    plt.close(figure)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label)).get_xydata()


@pytest.mark.xdist_group("toy_figures")
def test_the_cost_curve_marks_the_optimum_and_its_band(ax):
    assert plot.cost_curve(toy(), within=0.25, ax=ax) is ax
    np.testing.assert_allclose(line(ax, "optimum"), [[2, 1]])
    band = ax.collections[0].get_paths()[0].vertices[:, 0]
    np.testing.assert_allclose([band.min(), band.max()], [1, 4], rtol=0.04)


@pytest.mark.xdist_group("toy_figures")
def test_efficient_decisions_are_those_no_riskier_than_the_optimum(ax):
    assert plot.cost_risk(toy(), ax=ax) is ax
    assert np.nanmax(line(ax, "efficient")[:, 0]) == pytest.approx(0.04, rel=0.08)


def test_the_map_sets_never_apart(ax):
    assert plot.decision_map([[1, 2], [3, 4], [5, np.inf]], ax=ax, a=[1, 10, 100], b=[0, 1]) is ax
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    assert [mesh.get_array().count() for mesh in ax.collections] == [5, 1]
    with pytest.raises(ValueError, match="two named axes"):
        plot.decision_map([[1, 2]], a=[1, 2], b=[1])


def test_the_tornado_puts_the_largest_on_top(ax):
    assert plot.tornado(fs.sensitivity(toy(), fs.Periodic(1.0)), ax=ax) is ax
    assert ax.get_yticklabels()[-1].get_text() == "costs.inspection"
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [0.2, 0.2, 0.8])


def test_a_schedule_sits_on_the_hazard(ax):
    assert plot.schedule(fs.Weibull(2, 10), fs.Periodic(3, replace_at=9), ax=ax) is ax
    np.testing.assert_allclose(line(ax, "inspection"), [[3, 0.06], [6, 0.12]])


def test_wear_paths_end_in_the_next_inspection(ax):
    model = fs.WearMonitoring(fs.WeibullWear(0.55, 1.2), 18, 20, fs.Costs(20, 80, 200))
    fleet = model.given([[8, 4], [4, 5, 6]], [[8, 3], [6, 7, 8]])
    assert plot.wear_paths(fleet, fs.NextInspection([1.5, 2.6]), ax=ax) is ax
    marks = [mark.get_xydata() for mark in ax.lines if mark.get_marker() == "v"]
    np.testing.assert_allclose(np.concatenate(marks), [[9.5, 8], [8.6, 8]])


def test_a_fit_is_shown_against_kaplan_and_meier(ax):
    records = fs.Lifetimes.censored([3, 7, 8, 12, 14], [1, 0, 1, 1, 0], [1, 1, 1, 1, 1])
    assert plot.fit(fs.fit(fs.Weibull, records), records, ax=ax) is ax
    np.testing.assert_allclose(line(ax, "records"), [[3, 1 / 5], [8, 7 / 15], [12, 11 / 15]])
