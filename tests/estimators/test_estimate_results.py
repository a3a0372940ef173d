"""An estimate's Dataset says what it holds, and joins with its like."""

import numpy as np
import xarray as xr

import vecssa as vs

BIRTHS = vs.Model({"X": 0}, [vs.Reaction("-> X", rate="k")], {"k": 10})


def test_estimates_with_different_numbers_of_paths_concatenate_and_merge():
    first, second = (vs.estimate(BIRTHS, "X", [time], atol=0.2, seed=1) for time in (1, 2))
    joined = xr.concat([first, second], "time", data_vars="all", join="outer")
    merged = xr.merge([first[["samples"]], second[["samples"]]], join="outer", compat="no_conflicts")
    for result in (joined, merged):
        counts = result["samples"].count(["level", "path"])
        np.testing.assert_array_equal(counts, [first.sizes["path"], second.sizes["path"]])


def test_samples_say_when_controls_have_adjusted_them():
    call = {"paths": 300, "method": vs.Direct(), "seed": 1}
    plain, controlled = (vs.estimate(BIRTHS, "X", 9, control_variates=each, **call) for each in (False, True))
    assert controlled["samples"].std() < plain["samples"].std() / 10
    assert "control" in controlled["samples"].long_name and "control" not in plain["samples"].long_name
