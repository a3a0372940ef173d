"""`simulate(..., chunks=...)`: the same blocks of paths, as Dask arrays that are computed when used."""

from __future__ import annotations

import itertools
import math
import operator
import pickle
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, require, shorten, whole_number
from vecssa.execution.pools import is_dask_client
from vecssa.execution.process_settings import one_blas_thread, one_numexpr_thread
from vecssa.execution.remote import pack
from vecssa.verbs.paths import Arrays, PathJob

Chunks = int | str | Mapping[str, int | str] | None
Shape = tuple[int, ...]

_RECORD_BYTES = 100_000_000  # that a block keeps in one run, unless the time chunks say otherwise
_CHUNK_BYTES = 32_000_000  # of one variable
_MOST_PIECES = 2_000_000  # in the graph, which Dask holds in memory


def check_lazy(every_event: bool, workers: object, executor: Any, max_seconds: object) -> None:
    if every_event:
        raise ModelError(
            "chunks= needs the result's shape in advance, and the number of events is not known. Give a grid "
            "of times, and leave out every_event."
        )
    in_charge = is_dask_client(executor) and _default_client() is executor
    if workers not in (1, None) or max_seconds is not None or not (executor is None or in_charge):
        raise ModelError(
            "With chunks=, nothing runs until Dask computes the result, so workers=, executor= and max_seconds= "
            "have nothing to act on. Leave them out: Dask uses its current Client, or else local threads."
        )


def _default_client() -> Any:
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def _read_chunks(chunks: Chunks, sizes: Mapping[str, int]) -> dict[str, int]:
    """The lengths that were given, and not left to us."""
    given = chunks if isinstance(chunks, Mapping) else {"path": chunks}
    lengths = {}
    for name, length in given.items():
        if name not in sizes:
            raise ModelError(
                f"chunks= can divide 'path' and 'time', not {shorten(name)}. Call .chunk() on the result for that."
            )
        if length is True or (isinstance(length, str) and length == "auto"):
            continue
        if isinstance(length, int) and length == -1:
            length = sizes[name]
        lengths[name] = min(whole_number(length, "chunks (or 'auto')", 1), sizes[name])
    return lengths


@dataclass(frozen=True)
class _Cuts:
    """How a result is cut up: the lengths of its chunks, and the number of times that one run of a block keeps."""

    paths: int
    times: int
    span: int


def _choose_cuts(job: PathJob, chunks: Chunks, variables: Mapping[str, Shape]) -> _Cuts:
    assert job.times is not None
    times, points = job.times.size, job.ensemble.points
    asked = _read_chunks(chunks, {"path": job.paths, "time": times})
    blocks = math.ceil(job.columns / job.ensemble.network.block_width)
    width = math.ceil(job.columns / blocks)
    reading_bytes = [
        8 * math.prod(shape) for name, shape in variables.items() if job.variables[name].timed
    ] or [8]

    # A block's width is tied to its random stream, so one too large to hold is run once for each span of times.
    spans = math.ceil(width * times * sum(reading_bytes) / _RECORD_BYTES)
    span = math.ceil(times / spans)
    time_chunk = asked.get("time", span)
    columns = min(width, _CHUNK_BYTES // (time_chunk * max(reading_bytes)))
    path_chunk = asked.get("path", max(1, columns // points))
    pieces = (blocks + job.paths / path_chunk) * math.ceil(times / time_chunk) * len(variables)
    if pieces > _MOST_PIECES:
        raise ModelError(
            f"The result would have {pieces:.2g} chunks, more than Dask can plan. Use larger chunks=, or make "
            "several calls with different seeds."
        )
    return _Cuts(path_chunk, time_chunk, time_chunk * max(1, span // time_chunk))


def _run(packed_job: bytes, first: int, count: int, times: slice) -> Arrays:
    """A block at some of the times. Which times are kept changes no path."""
    job = pickle.loads(packed_job)
    with one_blas_thread, one_numexpr_thread:
        return replace(job, slots=(times.start, times.stop)).run_block(first, count)


def lazy_dataset(job: PathJob, chunks: Chunks, attrs: dict[str, Any]) -> xr.Dataset:
    """One Dask task for each block and span of times, and an array for each variable that draws on them."""
    da = require("dask.array", "dask", "chunks=")
    from dask.highlevelgraph import HighLevelGraph

    assert job.times is not None
    variables: dict[str, Shape] = {name: variable.voxels for name, variable in job.variables.items()}
    cuts = _choose_cuts(job, chunks, variables)
    blocks, times = job.blocks(), job.times.size
    spans = [slice(start, min(times, start + cuts.span)) for start in range(0, times, cuts.span)]

    runs_name = f"vecssa-block-{secrets.token_hex(16)}"
    job_name = f"job-{runs_name}"
    runs: dict[Any, Any] = {job_name: pack(job)}
    for (row, block), (column, span) in itertools.product(enumerate(blocks), enumerate(spans)):
        runs[runs_name, row, column] = (_run, job_name, *block, span)

    arrays = {}
    for number, (variable, (dtype, timed, *_)) in enumerate(job.variables.items()):
        # The axes are those of `PathJob.run_block`: side, column, and for an output its times and voxels.
        lengths: list[Shape] = [(1,), tuple(count for _, count in blocks)]
        even = {1: cuts.paths * job.ensemble.points}  # Zarr needs chunks of one size
        if timed:
            lengths += [tuple(span.stop - span.start for span in spans), *((n,) for n in variables[variable])]
            even[2] = cuts.times
        name, parts = f"variable{number}-{runs_name}", {}
        for index in np.ndindex(*map(len, lengths)):
            column = index[2] if timed else 0
            parts[name, *index] = (operator.itemgetter(variable), (runs_name, index[1], column))
        graph = HighLevelGraph({runs_name: runs, name: parts}, {runs_name: set(), name: {runs_name}})
        array = da.Array(graph, name, tuple(lengths), meta=np.empty((0,) * len(lengths), dtype))
        arrays[variable] = array.rechunk(even, method="tasks")
    return job.dataset(arrays, attrs)
