"""The timed light along the lines that shadows cut, or leave open, for each tile of the scan.

From a small tile, a shadow falls on a small region of the hidden wall, whose cells all send back
much the same spectra. A few images span them, so each scan point needs only the sums of those
images over its own shadow. These are differences of running sums along the rows.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from nlossim._support import progress
from nlossim._support.arrays import Floats, Integers
from nlossim._support.threads import in_place_of_blas
from nlossim.analytic.coverage import covered_runs
from nlossim.analytic.sightlines import Sightlines
from nlossim.analytic.timed.compression import Compressor
from nlossim.analytic.timed.paths import Paths, check_size
from nlossim.analytic.timed.waves import Nodes, Spectra, Tile, as_complex, as_real, tiles_of

# The longest side of a region, per distance between the walls, and the most regions in a row.
_REGION_SIDE, _MOST_REGIONS_ACROSS = 0.35, 6
_NEGLIGIBLE = 1e-6
_TILES_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class Block:
    """The light from a `region` of cells to a tile's spectra [rows, columns, SPAD pixels, k]."""

    region: Tile
    images: Floats
    """[columns, rows, images]"""
    steps: sparse.csr_array
    """From running sums [columns + 1, rows] to sums over each point's shadow."""
    steps_back: sparse.csc_array
    nodes: Floats
    """[points, nodes]: interpolates across the tile."""
    mixing: Floats
    """[nodes · images, shapes]: each image's spectra at each node, in terms of the `shapes`."""
    shapes: Floats
    """[shapes, SPAD pixels · 2k]"""
    spots: Spectra

    @property
    def size(self) -> int:
        arrays = self.images, self.nodes, self.mixing, self.shapes, self.spots
        return int(sum(array.nbytes for array in arrays) + 8 * self.steps.nnz)

    def add_forward(self, image: Floats, spectra: Spectra) -> None:
        columns, _, rank = self.images.shape
        weighted = self.images * image[self.region].T[..., None]
        running = _summing(columns) @ weighted.reshape(columns, -1)
        sums = self.steps @ running.reshape(-1, rank)
        at_nodes = (self.nodes[..., None] * sums[:, None]).reshape(len(sums), -1)
        light = as_complex(at_nodes @ self.mixing @ self.shapes).reshape(spectra.shape)
        light *= self.spots
        spectra += light

    def add_adjoint(self, spectra: Spectra, image: Floats) -> None:
        columns, _, rank = self.images.shape
        light = as_real(spectra * self.spots.conj()).reshape(len(self.nodes), -1)
        at_nodes = (light @ self.shapes.T @ self.mixing.T).reshape(len(light), -1, rank)
        sums = np.einsum("pni,pn->pi", at_nodes, self.nodes)
        weighted = _summing(columns).T @ (self.steps_back @ sums).reshape(columns + 1, -1)
        weighted = weighted.reshape(self.images.shape)
        image[self.region] += np.einsum("cri,cri->rc", weighted, self.images)


@cache
def _summing(count: int) -> Floats:
    """The matrix of running sums, whose product is several times quicker than `cumsum`."""
    return np.tri(count + 1, count, -1, np.float32)


def blocks_of(paths: Paths, tolerance: float, *, lit: bool) -> list[list[Block]]:
    """For each tile, blocks that add the `lit` cells' light, or else take away the others'."""
    scan, cells, tiles = paths.sightlines.source, paths.sightlines.target, paths.sampling.tiles
    blocks: list[list[Block]] = [[] for _ in tiles]
    if not lit and not paths.sightlines.blockers.shapes:
        return blocks
    side = max(_REGION_SIDE * scan.distance_to(cells), max(cells.size) / _MOST_REGIONS_ACROSS)
    indices, size = np.arange(scan.count).reshape(scan.shape), 0
    compressor = Compressor(paths, tolerance)

    def fill(index: int) -> int:
        points, own = indices[tiles[index]], compressor.seeded(index)
        changes = _changes(paths.sightlines, points.ravel(), lit)
        for region in _regions(changes, cells.shape, side / cells.pitch[::-1]):
            blocks[index] += _block(own, points, changes.within(region), region)
        return sum(block.size for block in blocks[index])

    # In a random order, the first few tiles tell the size of all.
    order = np.random.default_rng(0).permutation(len(tiles)).tolist()
    with progress.task("Timing the shadows") as update:
        for first in range(0, len(tiles), _TILES_AT_ONCE):
            done = min(first + _TILES_AT_ONCE, len(tiles))
            size += sum(in_place_of_blas(fill, order[first:done]))
            check_size(paths.scene, size * len(tiles) / done)
            update(done / len(tiles))
    return blocks


@dataclass(frozen=True, eq=False)
class _Changes:
    """Along a `row`, a `point`'s weight for the cells changes `by` so much from a `column` on."""

    point: Integers
    row: Integers
    column: Integers
    by: Floats

    def within(self, region: Tile) -> "_Changes":
        """Counted from the region's corner; a change beside the region moves onto its side."""
        rows, columns = region
        kept = (self.row >= rows.start) & (self.row < rows.stop)
        column = self.column[kept].clip(columns.start, columns.stop) - columns.start
        return _Changes(self.point[kept], self.row[kept] - rows.start, column, self.by[kept])

    def used(self, shape: tuple[int, ...]) -> Floats:
        """The size of each cell's weights, summed over the points."""
        rows, columns = shape
        changes = np.bincount(self.row * (columns + 1) + self.column, self.by, rows * (columns + 1))
        sizes: Floats = np.abs(changes.reshape(rows, -1).cumsum(axis=1, dtype=float)[:, :-1])
        return sizes


def _changes(sightlines: Sightlines, points: Integers, lit: bool) -> _Changes:
    """The weights are minus the shadowed fraction, plus one if `lit`."""
    blockers, shape, parts = sightlines.blockers, sightlines.target.shape, []
    for batch in blockers.batches(len(points)):
        runs = covered_runs(blockers.outlines(sightlines.source.points[points[batch]]), shape)
        parts.append((batch.start + runs.owner, runs.row, runs.start, -runs.fraction))
        parts.append((batch.start + runs.owner, runs.row, runs.stop, runs.fraction))
    if lit:
        point, row = np.divmod(np.arange(len(points) * shape[0]), shape[0])
        parts.append((point, row, np.zeros_like(row), np.ones(len(row))))
        parts.append((point, row, np.full_like(row, shape[1]), -np.ones(len(row))))
    return _Changes(*(np.concatenate(values) for values in zip(*parts, strict=True)))


def _regions(changes: _Changes, shape: tuple[int, int], longest: Floats) -> list[Tile]:
    rows, columns = np.nonzero(changes.used(shape) > _NEGLIGIBLE)
    if not len(rows):
        return []
    box = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
    return tiles_of(box, longest)


def _block(
    compressor: Compressor, points: Integers, changes: _Changes, region: Tile
) -> list[Block]:
    """One block, or none if the region sends no light."""
    paths = compressor.paths
    scan, wall = paths.sightlines.source, paths.sightlines.target
    cells = np.arange(wall.count).reshape(wall.shape)[region]
    used = (changes.used(cells.shape) > _NEGLIGIBLE) & compressor.is_seen[cells]
    if not used.any():
        return []
    targets = wall.points[cells[used]]
    anchor = targets.mean(axis=0)
    nodes = Nodes.on(scan.points[points], targets, anchor, paths.band, compressor.tolerance)
    sightlines = paths.from_anchor(nodes.points.reshape(-1, 3), targets, anchor)
    basis, mixing, shapes = compressor.factors(sightlines, cells[used])
    images = np.zeros((*cells.shape[::-1], basis.shape[1]), np.float32)
    images.swapaxes(0, 1)[used] = basis

    places = changes.point, changes.column * len(cells) + changes.row
    steps = sparse.csr_array((-changes.by, places), (points.size, cells.size + len(cells)))
    steps.data[np.abs(steps.data) < _NEGLIGIBLE] = 0
    steps.eliminate_zeros()
    parts = steps.data.astype("f4"), steps.indices.astype("i4"), steps.indptr.astype("i4")
    steps = sparse.csr_array(parts, steps.shape)
    weights = np.kron(nodes.down, nodes.across)
    spots = paths.to_anchor(points.ravel(), anchor).reshape(*points.shape, 1, -1)
    return [Block(region, images, steps, steps.T, weights, mixing, shapes, spots)]
