"""`simulate(..., chunks=...)`: the same blocks of paths, as Dask arrays that are computed when used."""

from __future__ import annotations

import math
import operator
import pickle
import secrets
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, require, shorten, whole_number
from vecssa.execution.parcels import pack
from vecssa.execution.pools import is_dask_client
from vecssa.execution.shared import one_blas_thread, one_numexpr_thread
from vecssa.verbs.paths import Arrays, PathJob

Chunks = int | str | Mapping[str, int | str] | None

_RECORD_BYTES = 100e6  # that a block keeps in one run, unless the time chunks say otherwise
_CHUNK_BYTES = 32e6  # of one variable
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
        if not (isinstance(length, str) and length == "auto") and length is not True:
            whole = np.ndim(length) == 0 and length == -1  # type: ignore[arg-type]
            lengths[name] = sizes[name] if whole else whole_number(length, "chunks (or 'auto')", 1)
    return {name: min(length, sizes[name]) for name, length in lengths.items()}


def _run(packed: bytes, first: int, count: int, start: int, stop: int) -> Arrays:
    """A block at some of the times. Which times are kept changes no path."""
    job = pickle.loads(packed)
    with one_blas_thread, one_numexpr_thread:
        return replace(job, times=np.atleast_1d(job.times)[start:stop]).run_block(first, count)


def lazy_dataset(job: PathJob, chunks: Chunks, attrs: dict[str, Any]) -> xr.Dataset:
    da = require("dask.array", "dask", "chunks=")
    from dask.highlevelgraph import HighLevelGraph

    assert job.times is not None
    points, times = job.ensemble.points, job.times.size
    shapes = {name: (times,) * (name in job.outputs) for name in job.dtypes()}
    lengths = _read_chunks(chunks, {"path": job.paths, "time": times})
    blocks = job.blocks()
    widths = tuple(count for _, count in blocks)
    per_time = [8 * math.prod(shape[1:]) for shape in shapes.values() if shape] or [8]

    # A block's width is tied to its random stream, so one too large to hold is run once for each span of times.
    span = math.ceil(times / math.ceil(max(widths) * times * sum(per_time) / _RECORD_BYTES))
    time_chunk = lengths.get("time", span)
    span = time_chunk * max(1, span // time_chunk)
    starts = range(0, times, span)
    path_chunk = lengths.get(
        "path", max(1, int(min(_CHUNK_BYTES / (time_chunk * max(per_time)), max(widths)) // points))
    )
    pieces = (len(blocks) + job.paths / path_chunk) * math.ceil(times / time_chunk) * len(shapes)
    if pieces > _MOST_PIECES:
        raise ModelError(
            f"The result would have {pieces:.2g} chunks, more than Dask can plan. Use larger chunks=, or make "
            "several calls with different seeds."
        )

    name = f"vecssa-block-{secrets.token_hex(16)}"
    runs: dict[Any, Any] = {f"job-{name}": pack(job)}
    for row, block in enumerate(blocks):
        runs |= {(name, row, i): (_run, f"job-{name}", *block, t, t + span) for i, t in enumerate(starts)}
    arrays = {}
    for number, (variable, dtype) in enumerate(job.dtypes().items()):
        shape, key = shapes[variable], f"variable{number}-{name}"
        along = [tuple(min(span, times - t) for t in starts), *((n,) for n in shape[1:])] if shape else []
        parts = {
            (key, 0, row, *(i, *[0] * len(shape))[: len(shape)]): (
                operator.itemgetter(variable),
                (name, row, i),
            )
            for row in range(len(blocks))
            for i in range(len(starts) if shape else 1)
        }
        graph = HighLevelGraph({name: runs, key: parts}, {name: set(), key: {name}})
        array = da.Array(graph, key, ((1,), widths, *along), meta=np.empty((0,) * (2 + len(shape)), dtype))
        even = {1: path_chunk * points} | ({2: time_chunk} if shape else {})  # as Zarr needs
        arrays[variable] = array.rechunk(even, method="tasks")
    return job.dataset(arrays, attrs)
