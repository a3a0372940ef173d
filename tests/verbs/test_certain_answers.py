"""An answer that no reaction can change at some point of a sweep is known exactly, and holds up no other."""

import numpy as np
import pytest

import vecssa as vs
from tests.laws import agrees
from vecssa.verbs.differencing import Divisor

R = vs.Reaction
REACTIONS = [R("-> M", propensity="20 * dose / (1 + dose)"), R("M -> M + P", rate="k"), R("-> Q", rate=5)]
GENE = vs.Model({"M": 0, "P": 0, "Q": 0}, REACTIONS, {"dose": 1.0, "k": 2.0})


def estimate(model, statistic="P", **options):
    return vs.estimate(model, statistic, 1, method=vs.Direct(), seed=1, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("statistic", ["P", vs.Maximum("P"), vs.Derived("a + 0 * b", a="P", b="M")], ids=repr)
def test_a_sweep_from_no_dose_meets_a_relative_accuracy(statistic):
    found = estimate(GENE, statistic, parameters={"dose": [0, 1, 3]}, rtol=0.05)
    assert found["converged"] and found["level_paths"].max() < 5000
    assert found["estimate"][0] == found["half_width"][0] == 0
    assert agrees(found["estimate"][1:], [10, 15], found["standard_error"][1:])


@pytest.mark.filterwarnings("ignore:.*samples were equal")
@pytest.mark.parametrize(
    "changes",
    [
        {"events": [vs.Event("Q > 40", {"dose": 1})]},
        {"events": [vs.Event("Q > 40", {"M": 1})]},
        {"flows": {"dose": "1e-9 * Q"}},
        {"reactions": [*REACTIONS, R("-> M", propensity="Q > 40")]},
        {"reactions": [*REACTIONS, R("-> M", propensity="1e-9 * time")]},
        {"reactions": [*REACTIONS, R("-> M", rate=1e-9, delay=0.1)]},
    ],
    ids=str,
)
def test_what_could_still_change_keeps_an_interval(changes):
    found = estimate(GENE.replace(parameters={"dose": 0.0}, **changes), paths=50)
    assert found["estimate"] == 0 and found["half_width"] > 0


@pytest.mark.filterwarnings("ignore:.*samples were equal")
def test_in_space_a_count_is_fixed_only_if_it_is_in_every_voxel():
    local = GENE.replace(parameters={"dose": 0.0, "d": 1e-9})
    widths = [
        estimate(vs.SpatialModel(local, vs.Grid(2), {"M": "d"}, {"M": start}), "P[1]", paths=50)["half_width"]
        for start in ([0, 0], [1, 0])
    ]
    assert widths[0] == 0 < widths[1]


def test_an_elasticity_whose_divisor_is_too_rough_says_so(monkeypatch):
    monkeypatch.setattr(Divisor, "refine", lambda *_: None)
    model = vs.Model({"X": 0}, [R("-> X", rate="k")], {"k": 4.0})
    options = {"coupling": vs.CommonProcess(), "step": 4, "relative": True, "atol": 0.015}
    with pytest.warns(vs.VecssaWarning, match="answer that divides"):
        found = vs.sensitivity(model, "X", 1, wrt="k", seed=1, **options)
    assert not found["converged"] and np.isfinite(found["estimate"])
