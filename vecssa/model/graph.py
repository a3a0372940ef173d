"""The nodes of a spatial model, and the weighted edges along which molecules jump between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vecssa.errors import ModelError, shorten, suggest
from vecssa.model.grid import BLOCKED, MOST_VOXELS, Grid

MOST_PLACES = 1_000_000  # nodes, times the most edges out of one
# Fields: the weight of each node's edge of some number, and the total of its edges' weights.
EDGE, OUTFLOW = "@edge", "@outflow"


@dataclass(frozen=True, init=False, repr=False)
class Graph:
    """Nodes joined by weighted, directed edges, such as towns and the travel between them.

    It stands where a `Grid` does in a `SpatialModel`, and results gain the dimension `node`.

    Parameters
    ----------
    weights : array, sparse array, DataFrame or DataArray
        A square matrix. ``weights[i, j]`` multiplies the jump rate from node i to node j. The diagonal is ignored,
        as a jump to the same node changes nothing. Labels of the rows become those of the nodes, and the columns
        are matched to them by theirs.

    Examples
    --------
    >>> import vecssa as vs
    >>> one_way = vs.Graph([[0, 1, 0], [0, 0, 2], [0, 0, 0]])
    >>> walkers = vs.SpatialModel(vs.Model({"A": 0}, []), one_way, jumps={"A": 1}, initial={"A": [5, 0, 0]})
    >>> vs.simulate(walkers, 50, seed=1)["A"].values.tolist()
    [[0, 0, 5]]
    """

    labels: tuple[Any, ...]
    # Over (edge's number, node): where each edge out of a node leads, or `BLOCKED` past its last, and its weight.
    targets: NDArray[np.intp] = field(compare=False)
    weights: NDArray[np.float64] = field(compare=False)
    _content: bytes

    dims = ("node",)
    place = "node"

    def __init__(self, weights: Any) -> None:
        labels, matrix = _read_matrix(weights)
        size, degrees = len(labels), np.diff(matrix.indptr)
        if size * degrees.max() > MOST_PLACES:
            raise ModelError(
                f"The graph has {size:,} nodes, and one of them has {degrees.max():,} edges out. The product is past "
                f"the limit of {MOST_PLACES:,}. Merge nodes, or set the lightest weights to 0."
            )
        sources = np.arange(size).repeat(degrees)
        numbers = np.arange(sources.size) - matrix.indptr[sources]
        targets, table = np.full((degrees.max(), size), BLOCKED, np.intp), np.zeros((degrees.max(), size))
        targets[numbers, sources], table[numbers, sources] = matrix.indices, matrix.data
        targets.flags.writeable = table.flags.writeable = False
        content = targets.tobytes() + table.tobytes()
        vars(self).update(labels=labels, targets=targets, weights=table, _content=content)

    def __repr__(self) -> str:
        return f"Graph({self.size:,} nodes, {np.count_nonzero(self.weights):,} edges)"

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def coordinates(self) -> dict[str, NDArray[np.float64]]:
        """Each node's number."""
        return {"node": np.arange(self.size, dtype=np.float64)}

    def neighbours(self, axis: int, direction: int) -> NDArray[np.intp]:
        """The node that each one's edge number `axis` leads to, or `BLOCKED` if it has fewer edges."""
        return np.asarray(self.targets[axis])

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {str(label): number for number, label in enumerate(self.labels)}

    def number(self, label: object, what: str) -> int:
        if str(label) not in self._numbers:
            hint = suggest(str(label), self._numbers)
            raise ModelError(f"{what} names {shorten(str(label))}, no node of the graph. {hint}")
        return self._numbers[str(label)]

    def arranged(self, given: Any, what: str, default: Any = None) -> Any:
        """Values that come with labels, in the order of the nodes. A dict may leave some to a `default`."""
        if isinstance(given, Mapping):
            known = {self.number(label, what): value for label, value in given.items()}
            if default is None:
                self._order(list(given), what)
            defaults = np.broadcast_to(default, self.size).tolist()
            return [known.get(number, defaults[number]) for number in range(self.size)]
        if "node" in getattr(given, "indexes", ()):
            return given.isel(node=self._order(given.indexes["node"], what))
        if _is_labelled_series(given):
            return given.to_numpy()[self._order(given.index, what)]
        return given

    def labels_series(self, given: Any) -> bool:
        """Whether this is a `pandas.Series` with a node's label in its index, and so is no sweep."""
        return _is_labelled_series(given) and any(str(label) in self._numbers for label in given.index)

    def _order(self, labels: Sequence[Any], what: str) -> NDArray[np.intp]:
        numbers = np.array([self.number(label, what) for label in labels], np.intp)
        for node in np.flatnonzero((counts := np.bincount(numbers, minlength=self.size)) != 1):
            raise ModelError(
                f"{what} has {counts[node]} values for the node {shorten(self.labels[node])}. Give one for each."
            )
        return numbers.argsort()


Space = Grid | Graph  # inside the package, a node is a voxel too


def _read_matrix(given: Any) -> tuple[tuple[Any, ...], Any]:
    """The labels, and the weights off the diagonal as a sparse array with its rows compressed."""
    from scipy import sparse

    try:
        values = given if sparse.issparse(given) else np.asarray(given)
        if values.dtype.kind not in "biuf" or np.ma.is_masked(given):
            raise TypeError
    except (TypeError, ValueError):
        raise ModelError(f"weights must be a square matrix of numbers, not {shorten(given)}.") from None
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.shape[0]:
        raise ModelError(
            f"weights has the shape {values.shape}, but must be square, with a row and a column for each node."
        )
    if values.shape[0] > MOST_VOXELS:
        raise ModelError(
            f"The graph has {values.shape[0]:,} nodes, past the limit of {MOST_VOXELS:,}. Merge some of them."
        )
    labels, column_nodes = _read_labels(given, values.shape[0])
    entries = sparse.coo_array(values.astype(np.float64))
    sources, targets, weights = entries.row, column_nodes[entries.col], entries.data
    kept = (sources != targets) & (weights != 0)
    for bad in np.flatnonzero(kept & ~((weights > 0) & (weights < np.inf))):
        raise ModelError(
            f"The weight from node {shorten(labels[sources[bad]])} to node {shorten(labels[targets[bad]])} is "
            f"{weights[bad]:g}. Weights must be finite and 0 or more, with 0 where there is no edge."
        )
    matrix = sparse.csr_array((weights[kept], (sources[kept], targets[kept])), shape=values.shape)
    matrix.sum_duplicates()
    return labels, matrix


def _is_labelled_series(given: Any) -> bool:
    return len(getattr(given, "axes", ())) == 1 and _has_labels(given.index)


def _has_labels(axis: Any) -> bool:
    """pandas numbers an axis that was given none with a range from 0."""
    return getattr(axis, "start", None) != 0


def _read_labels(given: Any, size: int) -> tuple[tuple[Any, ...], NDArray[np.intp]]:
    """The labels of the rows, as numbers or text, and the row that goes with each column."""
    axes = (
        [given.indexes.get(dim) for dim in given.dims]
        if hasattr(given, "indexes")
        else getattr(given, "axes", ())
    )
    named = [axis.tolist() for axis in axes if axis is not None and _has_labels(axis)]
    rows = named[0] if named else list(range(size))
    numbers = {str(label): number for number, label in enumerate(rows)}
    columns = [numbers.get(str(label), -1) for label in (named[-1] if named else rows)]
    if len(numbers) < size:
        twice = next(label for number, label in enumerate(rows) if numbers[str(label)] != number)
        raise ModelError(f"Two nodes are labelled {shorten(twice)}. Give each a label of its own.")
    for missing in sorted(set(range(size)) - set(columns)):
        raise ModelError(
            f"weights has a row for {shorten(rows[missing])}, but no column. Give both the same labels."
        )
    is_numeric = all(isinstance(label, int | float) for label in rows)
    return tuple(rows if is_numeric else numbers), np.array(columns, np.intp)
