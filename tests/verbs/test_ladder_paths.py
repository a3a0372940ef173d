"""A ladder's own paths, and the samples of each side."""

import numpy as np
import pytest
import xarray as xr

import vecssa as vs

DECAY = vs.Model({"X": 400}, [vs.Reaction("X ->", rate="c")], {"c": 1})
LADDER = vs.Multilevel([vs.TauLeap(0.5), vs.TauLeap(0.125), vs.Direct()])
MEANS = 400 * np.array([0.5**2, 0.875**8, np.exp(-1)])  # of each method at time 1


def scores(values, means):
    return (values.mean("path") - means) / (values.std("path") / np.sqrt(values.count("path")))


def test_each_side_has_its_methods_law_and_the_sum_telescopes():
    pairs = vs.couple(DECAY, [0, 1], method=LADDER, paths=2000, seed=1)
    assert pairs["X"].dims == ("level", "side", "path", "time")
    assert pairs["step"].values.tolist() == [0.5, 0.125, 0]
    assert pairs["paired"].values.tolist() == [False, True, True]
    fine, coarse = (pairs["X"].sel(time=1, side=side, drop=True) for side in ("fine", "coarse"))
    assert (coarse[0] == -1).all()
    assert (abs(scores(fine, MEANS)) < 4).all() and (abs(scores(coarse[1:], MEANS[:-1])) < 4).all()
    assert (abs(scores(coarse[1:], MEANS[1:])) > 10).all()  # the sides swapped would be noticed
    terms = fine - coarse.where(pairs["paired"], 0)
    assert abs(scores(terms.sum("level"), MEANS[-1])) < 4
    assert (terms[1:].var("path") < fine[1:].var("path")).all()
    assert abs(xr.corr(fine[0], coarse[1])) < 4 / np.sqrt(2000)


def test_a_ladder_sweeps_and_a_side_can_be_carried_on():
    pairs = vs.couple(DECAY, 1, method=LADDER, paths=5, parameters={"c": [0, 1]}, seed=1)
    assert (
        pairs["X"].dims == ("level", "side", "c", "path") and (pairs["X"].sel(side="fine", c=0) == 400).all()
    )
    side = pairs.sel(level=2, side="fine")
    assert (vs.simulate(DECAY, 1, start=side)["X"] == side["X"]).all()
    with pytest.raises(vs.ModelError, match="blank"):
        vs.simulate(DECAY, 2, start=pairs.sel(level=0, side="coarse"))


@pytest.mark.parametrize("keywords", [{}, {"method": LADDER, "coarse": vs.TauLeap(1)}])
def test_a_pair_or_a_ladder_must_be_named(keywords):
    with pytest.raises(vs.ModelError, match="either coarse="):
        vs.couple(DECAY, 1, paths=2, **keywords)


def test_an_estimate_keeps_each_sides_statistic_without_controls_also_when_resumed():
    ask = {"method": LADDER, "control_variates": True}
    first = vs.estimate(DECAY, "X", 1, paths=300, seed=1, **ask)
    result = vs.estimate(DECAY, "X", 1, paths=600, resume=first, **ask)
    fine, coarse, plain = (result[f"{name}_samples"] for name in ("fine", "coarse", "plain"))
    assert (fine.count("path") == 600).all() and coarse[0].isnull().all() and (fine % 1 == 0).all()
    xr.testing.assert_equal(plain, fine - coarse.fillna(0))
    np.testing.assert_allclose(first["plain_samples"].var("path", ddof=1), first["level_plain_variance"])
    assert (abs(scores(fine, MEANS)) < 4).all() and (abs(scores(coarse[1:], MEANS[:-1])) < 4).all()
    assert result["samples"][0].var() < plain[0].var() / 2
