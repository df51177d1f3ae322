"""How near each main kernel runs to this machine's limit.

A limit is the same amount of bare work, in the same run: shadow rays, FFTs, matrix products at the
rate of a large one, or bytes at the rate of the dense product.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import fft

import nlossim
from benchmarks.harness import Row, dense_product_seconds, timed
from benchmarks.operator import BALL, pair_ms
from benchmarks.peers import ray_test_seconds
from nlossim import analytic, load_scene
from nlossim.datasets.exact import ExactMatrix
from nlossim.tracer import trace_columns, trace_flux, trace_transient
from nlossim.tracer.kernels.flux import FluxTracer
from nlossim.tracer.passes import Passes
from nlossim.tracer.results import REPLICATES
from nlossolver.volumes.poisson.transport import Separable

_DENSE_BYTES = 2 * 4 * 10_000**2
_against = partial(Row, yardstick=True, extrapolated=True)


def _calls(owner: type, method: str, work: Callable[[], object]) -> list[tuple[Any, ...]]:
    """The arguments of each call that `work` makes to a method."""
    with patch.object(owner, method, autospec=True, side_effect=getattr(owner, method)) as spy:
        work()
    return [call.args for call in spy.call_args_list]


def _rays() -> Iterator[Row]:
    paper = load_scene("paper")
    ray = ray_test_seconds(paper)

    def row(task: str, work: Callable[[], object], joins: int) -> Row:
        seconds, name = timed(work, repeats=3)[0], f"{joins:.1e} bare rays"
        return _against(
            task, seconds, joins * ray, name, note=f"{1e9 * seconds / joins:.1f} ns each"
        )

    for scene, tolerance in ("paper", 3e-4), ("periscope", 0.002):
        work: Callable[[], object] = partial(trace_flux, load_scene(scene), tolerance=tolerance)
        passes = _calls(FluxTracer, "estimate", work)
        joins = sum(REPLICATES * count * len(tracer.window) for tracer, count, _ in passes)
        yield row(f"Joins of the flux, `{scene}`", work, joins)
    columns = range(0, 10_000, 10)
    yield row(
        "Joins of A", lambda: [*trace_columns(paper, columns)], REPLICATES * 10_000 * len(columns)
    )
    for scene in ("paper-timed", "confocal"):
        work = partial(trace_transient, load_scene(scene), tolerance=0.005)
        passes = _calls(Passes, "_trace", work)
        joins = sum(REPLICATES * count * len(points) for *_, points, count, _ in passes)
        yield row(f"Joins of the transient, `{scene}`", work, joins)


def _pair_seconds(operator: Any, repeats: int = 51) -> float:
    return pair_ms(operator, repeats) / 1e3


def _multiply_add_seconds(precision: type) -> float:
    matrix: Any = np.ones((1500, 1500), precision)
    return timed(lambda: matrix @ matrix, repeats=7)[0] / math.prod([1500] * 3)


def _operators() -> Iterator[Row]:
    paper = load_scene("paper")
    operator: Any = analytic.operator(paper)
    (shadow,) = operator._light.removed
    shape = shadow._double.cell_weights.shape[2], shadow._y.length, shadow._x.length
    lattice = np.ones(shape, np.float32)
    ffts = 2 * timed(lambda: fft.irfft2(fft.rfft2(lattice)), repeats=101)[0]
    yield Row("The `fft` operator", _pair_seconds(operator), ffts, "its bare FFTs", yardstick=True)

    byte = dense_product_seconds() / _DENSE_BYTES
    operator = analytic.operator(paper.replace({"occluders": [BALL]}))
    size = 16 * sum(one.matrix.nnz for block in operator._light.removed[0]._blocks for one in block)
    name = f"{size / 1e6:.0f} MB at {1e-9 / byte:.0f} GB/s"
    yield _against("The `sparse` operator", _pair_seconds(operator), size * byte, name)

    operator = analytic.operator(load_scene("paper-timed"))
    blocks = sum(block.size for tile in operator._blocks for block in tile)
    size = 2 * (blocks + 4 * operator.shape[0])
    name = f"{size / 1e6:.0f} MB at {1e-9 / byte:.0f} GB/s"
    yield _against("The timed operator", _pair_seconds(operator, 11), size * byte, name)

    operator = analytic.operator(load_scene("periscope"))
    size = 8 * math.prod(operator.shape)
    name = f"{size / 1e6:.0f} MB at {1e-9 / byte:.0f} GB/s"
    yield _against("The camera's operator", _pair_seconds(operator), size * byte, name)


def _matrix_products() -> Iterator[Row]:
    def row(task: str, seconds: float, count: float, precision: type = np.float32) -> Row:
        each = _multiply_add_seconds(precision)
        return _against(
            task, seconds, count * each, f"{count:.1e} multiply-adds at {2e-9 / each:.0f} GFLOP/s"
        )

    operator: Any = analytic.operator(load_scene("paper-mask"))
    bands = operator._light.removed[0]._bands
    count = 2 * sum((band.rows.stop - band.rows.start) * band.across.size for band in bands)
    yield row("The designed mask's operator", _pair_seconds(operator), count)

    capture = nlossim.simulate("confocal", model="analytic")
    transport, cells = _calls(Separable, "forward", partial(nlossim.reconstruct, capture))[-1]
    bins = transport.forward(cells)
    count = transport._first.size * cells[0].size + transport._last.size * bins[0].size
    count += transport._down.size * cells.shape[2] + transport._across.size * bins.shape[1]
    seconds = timed(lambda: transport.adjoint(transport.forward(cells)), repeats=11)[0]
    yield row("The 3D method's operator", seconds, 2 * count)

    rng = np.random.default_rng(0)
    matrix = ExactMatrix(rng.random((10_000, 10_000), np.float32))
    levels = rng.integers(1, 2**16, (256, 100, 100), np.uint16)
    seconds = timed(partial(matrix.apply, levels), repeats=3)[0]
    yield row("A dataset's exact product, with no dark tile", seconds, levels.size * 1e4, float)


def run() -> Iterator[Row]:
    for part in (_rays, _operators, _matrix_products):
        yield from part()
