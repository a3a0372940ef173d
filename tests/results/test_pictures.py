"""Pictures show what a reader needs, and hide none of it."""

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import stats

import vecssa as vs
from tests.sample_results import result_of

matplotlib.use("Agg")
R = vs.Reaction
BIRTHS = vs.Model({"X": 0, "Y": 0}, [R("-> X", rate=10), R("-> Y", rate=2000)])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_narrow_peak_gets_bins_of_its_own():
    result = vs.distribution(BIRTHS, ["X", "Y"], 1, method=vs.TauLeap(1), paths=2000, seed=1)
    for name, mean in (("X", 10), ("Y", 2000)):
        part, law = result.sel(statistic=name), stats.poisson(mean)
        truth = law.cdf(part["bin_end"] - 1) - law.cdf(part["bin"] - 1)
        assert truth.max() < 0.2 and (abs(part["probability"] - truth) < 2.2 * part["half_width"]).all()
    assert vs.plot(result)[0].get_xlim()[1] < 100


def test_censored_passages_are_marked_and_left_out_of_the_bars():
    passage = vs.FirstPassage("X >= 10")
    result = vs.distribution(vs.Model({"X": 0}, [R("-> X", rate=10)]), passage, 1, paths=1000, seed=1)
    ax, share = vs.plot(result), float(result["censored"])
    assert [text.get_text() for text in ax.texts] == [f"{100 * share:.3g}% censored"]
    assert ax.patches[-1].get_data().values.sum() == pytest.approx(1 - share, abs=0.01)


def test_points_that_fall_short_of_the_accuracy_are_marked():
    result = result_of("swept estimate").copy(deep=True).assign_attrs(atol=1.0)
    result["half_width"][:], result["converged"] = [0.5, 2, 0.5, 3], False
    (marks,) = [line for line in vs.plot(result).lines if line.get_label() == "accuracy not met"]
    assert marks.get_xdata().tolist() == [0.5, 2]


def test_species_of_different_scales_get_their_own_axes_unless_one_is_given():
    paths = vs.simulate(BIRTHS, [0, 0.5, 1], method=vs.TauLeap(0.5), paths=20, seed=1)
    axes = vs.plot(paths)
    assert [ax.get_ylabel() for ax in axes] == ["X", "Y"] and axes.figure is axes[0].figure
    given = pyplot.figure().add_subplot()
    assert vs.plot(paths, ax=given) is given


def test_an_oscillator_is_shown_by_one_path():
    time, phase = np.linspace(0, 40, 300), np.linspace(0, 6, 20)[:, None]
    waves = xr.DataArray(100 + 100 * np.sin(time + phase), {"path": range(20), "time": time}, name="X")
    boldest = max(vs.plot(waves).lines, key=lambda line: line.get_linewidth())
    np.testing.assert_array_equal(boldest.get_ydata(), waves[0])


@pytest.mark.parametrize("name", ["sweep", "pairs", "events"])
def test_a_legend_lies_above_the_data(name):
    axes = np.ravel(vs.plot(result_of(name)))
    axes[0].figure.canvas.draw()
    for ax in (ax for ax in axes if ax.get_legend()):
        assert ax.get_legend().get_window_extent().y0 >= ax.transData.transform(ax.dataLim.max)[1]


def test_a_grid_is_shown_at_several_times():
    titles = [ax.get_title() for ax in vs.plot(result_of("sheet"), species="A")]
    assert [title.rpartition(" ")[2] for title in titles] == ["0.1", "0.3"]


def test_levels_show_their_steps_and_the_order_of_the_bias():
    decay = vs.Model({"X": 100_000}, [R("X ->", rate=1)])
    ladder = vs.Multilevel([vs.TauLeap(0.1 / 2**level) for level in range(4)])
    ax = vs.plot_levels(vs.estimate(decay, "X", 1, method=ladder, paths=200, seed=1))[0]
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["0.1", "0.05", "0.025", "0.013"]
    assert float(ax.get_legend().get_texts()[0].get_text().split()[1]) == pytest.approx(1, abs=0.06)
