"""Rate rules become flows, and flows are saved as rate rules."""

import numpy as np
import pytest
from scipy import stats

import vecssa as vs
from tests.laws import follows

TIMES = np.array([0.5, 1, 2])


@pytest.mark.parametrize(
    "text, name, course",
    [
        ("k' = -k; k = 3", "k", 3 * np.exp(-TIMES)),
        ("species A = 2.5; A' = time", "A", 2.5 + TIMES**2 / 2),
        ("x' = y; y' = -x; x = 0; y = 1", "x", np.sin(TIMES)),
        # The rule is for the concentration, and the result is the amount.
        ("compartment c = 2; species A in c = 3; A' = 1", "A", 2 * (3 + TIMES)),
        ("compartment c = 2; c' = c; species A in c = 3; A' = 1", "A", 2 * np.exp(TIMES) * (3 + TIMES)),
        ("v' = 1; v = 0; at (v > 0.8): v = 0", "v", np.array([0.5, 0.2, 0.4])),
        ("v' = 1; v = 0; w := 2 * v", "w", 2 * TIMES),
    ],
)
def test_a_rule_follows_its_closed_form_and_survives_saving(text, name, course, tmp_path):
    model = vs.load_model(text)
    np.testing.assert_allclose(vs.simulate(model, TIMES, paths=1)[name][0], course, rtol=1e-5)
    vs.save_model(model, tmp_path / "flow.xml")
    assert vs.load_model(tmp_path / "flow.xml") == model


def test_a_rule_drives_a_reaction():
    counts = vs.simulate(vs.load_model("=> X; 5 * V; X = 0; V' = V; V = 1"), 1, paths=4000, seed=1)["X"]
    assert follows(counts, stats.poisson(5 * (np.e - 1))) and not follows(
        counts, stats.poisson(5 * np.exp(0.5))
    )


def test_a_dividing_cell_survives_saving(tmp_path):
    division = vs.Event("V >= 2", {"V": "V / 2", "P": "binomial(P, 0.5)"})
    cell = vs.Model(
        {"P": 0}, [vs.Reaction("-> P", rate="V")], {"V": 1}, events=[division], flows={"V": "0.02 * V"}
    )
    vs.save_model(cell, tmp_path / "cell.xml")
    assert vs.load_model(tmp_path / "cell.xml") == cell
