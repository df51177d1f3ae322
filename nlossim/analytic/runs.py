"""The light that any shadow removes, as a sparse matrix of about its perimeter's size.

Along a run of shadowed cells the falloff is close to a polynomial in the column. The run's sum
is then a few differences of running sums of the image times powers of the column.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from nlossim._support.arrays import Floats, Integers
from nlossim._support.threads import in_threads
from nlossim.analytic.coverage import Runs, covered_runs
from nlossim.analytic.edges import Edges, spans
from nlossim.analytic.grids import Grid

Block = tuple[Integers, sparse.csr_array]

_POWERS = 5
# A fit of n terms to 1/r⁴ along a run of length L errs by at most this times (L / 2r)ⁿ, RMS.
_FIT_ERROR = 0.4
_ENTRIES_PER_BLOCK = 4_000_000
# A block is shared among threads in so many pieces, each of at least so many entries.
_PIECES, _LEAST_PIECE = 4, 200_000


def _entries(
    runs: Runs, viewpoints: Floats, grid: Grid, tolerance: float
) -> Iterator[tuple[Integers, Integers, Floats]]:
    """Viewpoint, feature and value of the entries. Features are cells, then running sums."""
    (rows, columns), (width, height) = grid.shape, grid.pitch
    x, y, z = viewpoints.T.take(runs.owner, axis=1)
    off_row = (height * (runs.row + 0.5 - y)) ** 2 + z**2

    def weight(run: Integers, position: Floats) -> Floats:
        squared = off_row[run] + (width * (position - x[run])) ** 2
        value: Floats = runs.fraction[run] / squared**2
        return value

    def cell_by_cell(
        run: Integers, start: Integers, stop: Integers
    ) -> tuple[Integers, Integers, Floats]:
        which, column = spans(start, stop)
        run = run[which]
        return runs.owner[run], runs.row[run] * columns + column, weight(run, column + 0.5)

    lengths = runs.stop - runs.start
    short, long = np.flatnonzero(lengths <= 4), np.flatnonzero(lengths > 4)
    yield cell_by_cell(short, runs.start[short], runs.stop[short])

    beside = np.maximum(np.maximum(runs.start[long] - x[long], x[long] - runs.stop[long]), 0)
    diameter = 2 * np.sqrt(off_row[long] / width**2 + beside**2)
    allowed = tolerance / _FIT_ERROR
    longest = np.maximum(diameter * allowed ** (1 / _POWERS), 1)
    parts = np.ceil(lengths[long] / longest).astype(np.intp)
    which, part = spans(np.zeros_like(parts), parts)
    run, parts = long[which], parts[which]
    start = runs.start[run] + lengths[run] * part // parts
    stop = runs.start[run] + lengths[run] * (part + 1) // parts
    relative = np.clip((stop - start) / diameter[which], 1e-9, 0.99)
    needed = np.clip(np.ceil(np.log(allowed) / np.log(relative)), 2, _POWERS)
    needed[stop - start <= 2 * needed] = 0
    yield cell_by_cell(run[needed == 0], start[needed == 0], stop[needed == 0])

    for terms in range(2, _POWERS + 1):
        chosen = np.flatnonzero(needed == terms)
        fitted, left, right = run[chosen], start[chosen], stop[chosen]
        nodes = (left + right) / 2 + _gauss_nodes(terms)[:, None] * (right - left) / 2
        coefficients = _monomials(2 * nodes / columns - 1, weight(fitted, nodes))
        sums = grid.count + (np.arange(terms)[:, None] * rows + runs.row[fitted]) * (columns + 1)
        owner = np.tile(runs.owner[fitted], terms)
        yield owner, (sums + right).ravel(), coefficients.ravel()
        yield owner, (sums + left).ravel(), -coefficients.ravel()


@cache
def _gauss_nodes(count: int) -> Floats:
    return legendre.leggauss(count)[0]


def _monomials(nodes: Floats, values: Floats) -> Floats:
    """Coefficients [power, n] of the polynomials through `values` (Björck and Pereyra)."""
    last = len(nodes) - 1
    for order in range(last):
        values[order + 1 :] = np.diff(values[order:], axis=0) / (
            nodes[order + 1 :] - nodes[: last - order]
        )
    for order in reversed(range(last)):
        values[order:last] -= nodes[order] * values[order + 1 :]
    return values


def shadow_blocks(
    outlines: Iterable[tuple[Integers, Edges]], source: Grid, target: Grid, tolerance: float
) -> Iterator[Block]:
    """Rows of the sparse matrix, for batches of the source's points and their outlines."""
    features = target.count + _POWERS * target.shape[0] * (target.shape[1] + 1)
    pending: list[Block] = []
    for batch, outline in outlines:
        runs, viewpoints = (
            covered_runs(outline, target.shape),
            target.to_cells(source.points[batch]),
        )
        entries = zip(*_entries(runs, viewpoints, target, tolerance), strict=True)
        owner, feature, value = (np.concatenate(parts) for parts in entries)
        # On small integers a stable sort is a radix sort.
        order = np.argsort(owner.astype(np.min_scalar_type(len(batch))), kind="stable")
        ends = np.append(0, np.cumsum(np.bincount(owner, minlength=len(batch))))
        table = value.astype("f4")[order], feature.astype("i4")[order], ends.astype("i4")
        pending.append((batch, sparse.csr_array(table, (len(batch), features))))
        if sum(matrix.nnz for _, matrix in pending) > _ENTRIES_PER_BLOCK:
            yield _stacked(pending)
            pending = []
    if pending:
        yield _stacked(pending)


def _stacked(blocks: list[Block]) -> Block:
    batches, matrices = zip(*blocks, strict=True)
    return np.concatenate(batches), sparse.vstack(matrices, format="csr")


class _Piece(NamedTuple):
    viewpoints: Integers
    matrix: sparse.csr_array
    transpose: sparse.csc_array


class SparseShadow:
    """The shadowed fraction times the falloff, in single precision.

    With `once`, the `blocks` are not stored, so that the shadow is applied in bounded memory.
    """

    def __init__(
        self, blocks: Iterable[Block], source: Grid, target: Grid, *, once: bool = False
    ) -> None:
        self._source, self._target, powers = source.shape, target.shape, _POWERS
        per_power = target.shape[0] * (target.shape[1] + 1)
        if not once:
            blocks = list(blocks)
            last = max((int(matrix.indices.max(initial=0)) for _, matrix in blocks), default=0)
            powers = max(1, (last - target.count) // per_power + 1)
        across = (2 * np.arange(target.shape[1]) + 1) / target.shape[1] - 1
        self._powers = across ** np.arange(powers)[:, None]
        self._features = target.count + powers * per_power
        pieces = map(self._pieces, blocks)
        self._blocks = pieces if once else list(pieces)

    def _pieces(self, block: Block) -> list[_Piece]:
        """They do not depend on the number of threads, and so neither does the result."""
        viewpoints, whole = block
        count = int(np.clip(whole.nnz // _LEAST_PIECE, 1, _PIECES))
        cuts = np.searchsorted(whole.indptr, np.arange(count) * whole.nnz // count)
        pieces = []
        for first, last in pairwise([*cuts, len(viewpoints)]):
            ends = whole.indptr[first : last + 1]
            entries = slice(ends[0], ends[-1])
            table = whole.data[entries], whole.indices[entries], ends - ends[0]
            matrix = sparse.csr_array(table, (last - first, self._features))
            pieces.append(_Piece(viewpoints[first:last], matrix, matrix.T))
        return pieces

    def forward(self, images: Floats) -> Floats:
        """From [batch, cell rows, columns] to [batch, viewpoint rows, columns]."""
        (rows, columns), batch = self._target, len(images)
        cells, features = images.transpose(1, 2, 0), np.zeros((self._features, batch), np.float32)
        features[: rows * columns] = cells.reshape(-1, batch)
        sums = features[rows * columns :].reshape(-1, rows, columns + 1, batch)
        sums[:, :, 1:] = np.cumsum(cells * self._powers[:, None, :, None], axis=2)
        result = np.zeros((self._source[0] * self._source[1], batch), np.float32)

        def apply(piece: _Piece) -> None:
            result[piece.viewpoints] = piece.matrix @ features

        for pieces in self._blocks:
            in_threads(apply, pieces)
        return result.T.reshape(batch, *self._source)

    def adjoint(self, images: Floats) -> Floats:
        (rows, columns), batch = self._target, len(images)
        values = images.reshape(batch, -1).T.astype(np.float32)
        features = np.zeros((self._features, batch))
        for pieces in self._blocks:
            for part in in_threads(lambda one: one.transpose @ values[one.viewpoints], pieces):
                features += part
        cells = features[: rows * columns].reshape(rows, columns, batch)
        sums = features[rows * columns :].reshape(-1, rows, columns + 1, batch)
        to_the_right = np.cumsum(sums[:, :, :0:-1], axis=2)[:, :, ::-1]
        result: Floats = cells + np.einsum("prcb,pc->rcb", to_the_right, self._powers)
        return result.transpose(2, 0, 1)
