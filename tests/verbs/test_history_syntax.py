"""`firings` and `increment` in the text of a statistic."""

import pytest

import vecssa as vs
from vecssa.model.expression import Symbol, evaluate
from vecssa.model.history import BEFORE
from vecssa.model.over_voxels import OverVoxels
from vecssa.model.syntax import counter_name, parse


@pytest.mark.parametrize("label", ["infection", "S + I -> 2 I", "binding (back)", "cell death"])
def test_a_reaction_is_named_however_it_is_spaced_or_quoted(label):
    for text in (f"firings({label})", f"firings( '{label}' )"):
        assert parse(text, statistic=True) == Symbol(counter_name(label))


def test_an_increment_in_space_is_written_out_for_each_voxel():
    local = vs.Model({"A": 0}, [vs.Reaction("-> A", rate=1, name="in")], observables={"twice": "2 * A"})
    node = OverVoxels(local, vs.Grid(2)).read("sum(increment(twice + firings(in)))", "It")
    now = {"A[0]": 5, "A[1]": 7, f"{counter_name('in')}[0]": 100, f"{counter_name('in')}[1]": 200}
    assert evaluate(node, now | {BEFORE + name: 1 for name in now}) == 2 * (4 + 6) + 99 + 199


@pytest.mark.parametrize(
    "text, statistic, message",
    [
        ("firings(a)", False, "only a statistic"),
        ("increment(X)", False, "only a statistic"),
        ("firings(a", True, "Expected"),
        ("increment(increment(X))", True, "one formula"),
        ("increment(X, Y)", True, "one formula"),
    ],
)
def test_the_past_is_refused_where_it_has_no_meaning(text, statistic, message):
    with pytest.raises(vs.ModelError, match=message):
        parse(text, statistic=statistic)
