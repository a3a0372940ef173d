"""`simulate(..., chunks=...)`: the eager call's numbers, computed only when used, and streamed to disk."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import vecssa as vs
from vecssa.verbs import lazy
from vecssa.verbs.paths import PathJob

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

MODEL = vs.Model(
    {"A": 6, "B": 0},
    [vs.Reaction("A -> B", rate="k"), vs.Reaction("-> A", rate=1)],
    {"k": 1.0},
    observables={"share": "B / (1 + A + B)"},
)
DOSED = vs.Model(
    {"X": 0},
    [vs.Reaction("-> X", propensity="1 + time", delay=0.2), vs.Reaction("X ->", rate=1)],
    events=[vs.Event("time >= 0.5", {"X": "X + 3"})],
)
TIMES = np.linspace(0, 1, 8)


@pytest.mark.parametrize(
    "model, times, keywords",
    [
        (MODEL, TIMES, {"paths": 21_001}),
        (MODEL, 1.0, {"paths": 21_001}),
        (MODEL, TIMES, {"paths": 4001, "parameters": {"k": [1, 2, 3]}, "initial": {"A": [0, 5]}}),
        (MODEL, TIMES, {"parameters": {"k": xr.DataArray(np.linspace(0, 2, 50), dims="path")}}),
        (MODEL, TIMES, {"paths": 50, "method": vs.NextReaction(), "species": "share"}),
        (MODEL, TIMES, {"paths": 50, "method": vs.TauLeap(0.3)}),
        (MODEL, TIMES, {"paths": 50, "method": vs.AdaptiveTauLeap(0.3)}),
        (MODEL, TIMES, {"paths": 1}),
        (DOSED, TIMES, {"paths": 50}),
    ],
)
def test_lazy_paths_are_the_eager_ones(model, times, keywords):
    eager = vs.simulate(model, times, seed=1, **keywords)
    result = vs.simulate(model, times, seed=1, chunks="auto", **keywords)
    assert all(variable.chunks for variable in result.values())
    xr.testing.assert_identical(result.compute(), eager)


@pytest.mark.parametrize("method", [vs.Direct(), vs.NextReaction(), vs.TauLeap(0.3), vs.AdaptiveTauLeap(0.3)])
def test_a_block_too_large_to_hold_is_made_in_spans_of_time(method, monkeypatch):
    monkeypatch.setattr(lazy, "_RECORD_BYTES", 4000)
    result = vs.simulate(MODEL, TIMES, paths=50, method=method, seed=1, chunks="auto")
    assert len(result.chunksizes["time"]) == 3
    xr.testing.assert_identical(result.compute(), vs.simulate(MODEL, TIMES, paths=50, method=method, seed=1))


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(3, 40), st.integers(1, 10))
def test_chunks_have_the_lengths_asked_for_and_change_no_number(paths, times):
    call = {"paths": 30, "parameters": {"k": [1, 2]}, "seed": 1}
    result = vs.simulate(MODEL, TIMES, chunks={"path": paths, "time": times}, **call)
    assert set(result.chunksizes["path"][:-1] or result.chunksizes["path"]) == {min(paths, 30)}
    assert set(result.chunksizes["time"][:-1] or result.chunksizes["time"]) == {min(times, 8)}
    xr.testing.assert_identical(result.compute(), vs.simulate(MODEL, TIMES, **call))


@pytest.fixture
def blocks_run(monkeypatch):
    firsts, run_block = [], PathJob.run_block

    def counted(job, first, count):
        firsts.append(first)
        return run_block(job, first, count)

    monkeypatch.setattr(PathJob, "run_block", counted)
    return firsts


def test_only_the_blocks_that_are_used_are_run(blocks_run):
    result = vs.simulate(MODEL, TIMES, paths=10**6, chunks=5000)
    assert not blocks_run
    first = result.isel(path=slice(10)).compute()
    assert blocks_run == [0]
    xr.testing.assert_identical(result.isel(path=slice(10)).compute(), first)  # though no seed was given


@pytest.mark.parametrize("store", ["paths.nc", "paths.zarr"])
def test_writing_runs_each_block_once(store, tmp_path, blocks_run):
    call = {"paths": 7001, "parameters": {"k": [1, 2, 3]}, "seed": 1}
    result = vs.simulate(MODEL, TIMES, chunks=3000, **call)
    (result.to_zarr if store.endswith("zarr") else result.to_netcdf)(tmp_path / store)
    assert len(blocks_run) == len(set(blocks_run)) > 1
    xr.testing.assert_identical(xr.load_dataset(tmp_path / store), vs.simulate(MODEL, TIMES, **call))


def test_memory_does_not_grow_with_the_paths_written(tmp_path):
    result = vs.simulate(MODEL, np.linspace(0, 0.01, 16), paths=300_000, seed=1, chunks="auto")
    tracemalloc.start()
    with dask.config.set(scheduler="synchronous"):
        result.to_netcdf(tmp_path / "paths.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (tmp_path / "paths.nc").unlink()
    assert peak < result.nbytes / 2


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"chunks": 0}, "chunks"),
        ({"chunks": "large"}, "chunks"),
        ({"chunks": (10, 2)}, "chunks"),
        ({"chunks": False}, "chunks"),
        ({"chunks": {"paths": 5}}, "'path' and 'time'"),
        ({"chunks": 5, "every_event": True}, "leave out every_event"),
        ({"chunks": 5, "workers": 2}, "Dask"),
        ({"chunks": 5, "executor": ThreadPoolExecutor()}, "Dask"),
        ({"chunks": 5, "max_seconds": 1}, "max_seconds"),
        ({"chunks": 1, "paths": 10**7}, "larger chunks"),
        ({"chunks": "auto", "paths": 10**15}, "several calls"),
    ],
)
def test_what_cannot_be_lazy_is_refused(keywords, message):
    with pytest.raises(vs.ModelError, match=message):
        vs.simulate(MODEL, TIMES, **{"paths": 10} | keywords)
