"""The analytic operator's forward and adjoint products against dense float32 BLAS."""

import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Row, timed
from nlossim import analytic
from nlossim.scene import Scene, load_scene

BALL = {"shape": "sphere", "center": [0, 0, 0.5], "diameter": 0.068}
_ROOMS: dict[str, dict[str, Any]] = {
    "paper scene": {},
    "disk at 0.43 m, scan pitch 4.4 × 5.3 mm": {
        "occluders.0.center": [-0.035, -0.035, 0.43],
        "scan.size": [0.44, 0.53],
    },
    "tilted hidden wall": {"hidden_wall.normal": [-0.2, 0.1, -1]},
    "a ball as the occluder": {"occluders": [BALL]},
}
_COMPARED_COLUMNS = np.arange(37, 10_000, 47)


def pair_ms(matrix: Any, repeats: int) -> float:
    image = np.random.default_rng(0).random(matrix.shape[1], np.float32)
    transpose = matrix.T if isinstance(matrix, np.ndarray) else matrix.H

    def pair() -> None:
        transpose @ (matrix @ image)

    pair()
    return 1e3 * timed(pair, repeats)[0]


def _built(scene: Scene) -> tuple[analytic.TransportOperator, str]:
    seconds, _ = timed(partial(analytic.operator, scene))
    tracemalloc.start()
    operator = analytic.operator(scene)
    pair_ms(operator, 1)
    held, peak = (size / 1e6 for size in tracemalloc.get_traced_memory())
    tracemalloc.stop()
    return (
        operator,
        f"{operator.method}; built in {seconds:.2f} s; {held:.0f} MB, {peak:.0f} at most",
    )


def _timed_rows() -> Iterator[Row]:
    """The peer is a dense matrix of a few columns, whose time is scaled up to all of them."""
    single, pixels = load_scene("paper-timed"), _COMPARED_COLUMNS[::30]
    scenes = {
        "paper-timed": single,
        "paper-timed at 316 × 316 points": single.replace({"scan.points": [316] * 2}),
        "paper-array": load_scene("paper-array"),
    }
    for name, scene in scenes.items():
        seconds, operator = timed(partial(analytic.operator, scene))
        exact, corner = analytic.columns(scene, pixels), np.eye(1, 10_000, dtype="f4")[0]
        squares = [
            [np.square(values, dtype=float).sum() for values in (operator @ image - column, column)]
            for image, column in zip((np.roll(corner, p) for p in pixels), exact.T, strict=True)
        ]
        error = np.sqrt(np.divide(*np.sum(squares, axis=0)))
        share = len(pixels) / operator.shape[1]
        peer = pair_ms(exact, 3) / share, f"dense, {exact.nbytes / share / 1e9:,.0f} GB"
        note = f"built in {seconds:.1f} s; error {error:.2%}"
        yield Row(f"Forward + adjoint, {name}", pair_ms(operator, 7), *peer, "ms", note, True)


def run() -> Iterator[Row]:
    paper, times = load_scene("paper"), []
    rooms = {name: paper.replace(changes) for name, changes in _ROOMS.items()}
    for name, scene in (rooms | {"the designed mask": load_scene("paper-mask")}).items():
        (operator, note), matrix = _built(scene), analytic.columns(scene)
        images = np.zeros((matrix.shape[1], len(_COMPARED_COLUMNS)))
        images[_COMPARED_COLUMNS, np.arange(len(_COMPARED_COLUMNS))] = 1
        exact = matrix[:, _COMPARED_COLUMNS].astype(float)
        error = np.linalg.norm(operator @ images - exact) / np.linalg.norm(exact)
        times.append(pair_ms(operator, 101))
        peer = pair_ms(matrix, 21), f"dense, {matrix.nbytes / 1e6:.0f} MB"
        yield Row(
            f"Forward + adjoint, {name}", times[-1], *peer, "ms", f"{note}; error {error:.3%}"
        )
    operator, note = _built(
        paper.replace({"scan.points": [316] * 2, "hidden_wall.pixels": [316] * 2})
    )
    grown = pair_ms(operator, 31)
    note = f"{grown / times[0]:.1f}× the time at 100 × 100; {note}"
    yield Row("Forward + adjoint at 316 × 316", grown, unit="ms", note=note)
    yield from _timed_rows()
