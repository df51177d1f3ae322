"""The reference counts solved to 0.01 RMS of their minimiser, by us and by PyProximal.

In each comparison both are given the same operator, and building it is not timed.
"""

import math
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import DATA, Row, timed
from benchmarks.proximal import SETTINGS, Objective
from nlossim import analytic
from nlossim._support.arrays import Floats
from nlossim.metrics import rmse
from nlossim.scene import Scene, load_scene
from nlossolver import solve

WEIGHT = 0.75
ACCURACY = 0.01
# A peer's setting is given up after this many seconds.
_PATIENCE = 6.0
# At this tolerance a solve stops at about `ACCURACY`.
_ROUGH = 3e-3
_TURNS = 11

Peer = tuple[str, partial[None]]


@cache
def _scene() -> Scene:
    return load_scene(DATA / "paper.toml")


@cache
def _arguments() -> dict[str, Any]:
    scene = _scene()
    scan, spad = scene.laser_scan.scan, scene.laser_scan.spad
    return {
        "counts": np.load(DATA / "paper.npz")["counts"],
        "shape": scene.hidden_wall.pixels,
        "pulses": scan.pulses,
        "gain": spad.efficiency * scene.acquisition.scale,
        "background": spad.efficiency * float(scene.scan_map(spad.background).mean()),
    }


@cache
def _minimiser() -> Floats:
    image: Floats = np.load(DATA / "paper.npz")["solution"]
    return image


class _Stop(Exception):
    """PyProximal's callback has no other way to stop it."""


def _peer_seconds(solver: Callable[..., None], matrix: Any, limit: float) -> float:
    """Until it is within `ACCURACY` of the minimiser, which it is told; infinite past `limit`."""
    given, start = _arguments(), time.perf_counter()
    objective = Objective(matrix, **given | {"counts": given["counts"].ravel()}, weight=WEIGHT)

    def watch(image: Floats) -> None:
        if (seconds := time.perf_counter() - start) > limit or not np.isfinite(image.sum()):
            raise _Stop(math.inf)
        if np.linalg.norm(image - _minimiser().ravel()) <= ACCURACY * np.sqrt(image.size):
            raise _Stop(seconds)

    try:
        with np.errstate(all="ignore"):
            solver(objective, watch)
    except _Stop as stop:
        return float(stop.args[0])
    return math.inf


def _tuned_peers(matrix: Any) -> list[Peer]:
    """Each algorithm at its best settings, the quickest first."""
    found = []
    for name, settings in SETTINGS.items():
        best, chosen = _PATIENCE, settings[0]
        for solver in settings:
            if (seconds := _peer_seconds(solver, matrix, best)) < best:
                best, chosen = seconds, solver
        found.append((best, f"PyProximal's {name} at {chosen.keywords}", chosen))
    return [one[1:] for one in sorted(found, key=lambda one: one[0])]


def _fewest_iterations(operator: Any) -> int:
    """Like the peer, we are told when we have arrived."""
    for limit in range(5, 500, 5):
        solution = solve(operator, **_arguments(), weight=WEIGHT, max_iterations=limit)
        if rmse(solution.reflectivity, _minimiser()) <= ACCURACY:
            return limit
    raise RuntimeError(f"The solver did not come within {ACCURACY} RMS of the minimiser")


def _seconds(operator: Any, repeats: int, **options: Any) -> tuple[float, float]:
    """A solve's time, and its distance from the minimiser at `WEIGHT`."""
    seconds, solution = timed(lambda: solve(operator, **_arguments(), **options), repeats)
    return seconds, float(rmse(solution.reflectivity, _minimiser()))


def _products(operator: Any, work: Callable[[Any], object]) -> int:
    """How many images `work` sends forward through the operator."""
    with patch.object(operator, "_matmat", wraps=operator._matmat) as forward:
        work(operator)
    return sum(call.args[0].shape[1] for call in forward.call_args_list)


def _against_peers(operator: Any, limit: int, peers: list[Peer]) -> Iterator[Row]:
    """The two take turns, so that both meet the same state of the machine."""
    options: dict[str, Any] = {"weight": WEIGHT, "max_iterations": limit}
    ours = _products(operator, lambda given: solve(given, **_arguments(), **options))
    task = f"Solve to {ACCURACY} RMS on the FFT operator, preconditioner included"
    for name, solver in peers:
        peer = partial(_peer_seconds, solver, limit=_PATIENCE)
        turns = [(*_seconds(operator, 1, **options), peer(operator)) for _ in range(_TURNS)]
        seconds, distance, theirs = np.median(turns, axis=0)
        note = f"{distance:.4f} RMS; {ours} products against {_products(operator, peer)}"
        yield Row(task, seconds, theirs, name, note=note)


def _automatic(task: str, operator: Any, tolerance: float, given: dict[str, Any]) -> Row:
    """Against a solve with the options `given`, in turns."""
    turns = [
        (_seconds(operator, 1, tolerance=tolerance)[0], _seconds(operator, 1, **given)[0])
        for _ in range(_TURNS)
    ]
    found = solve(operator, **_arguments(), tolerance=tolerance)
    exact = solve(operator, **_arguments(), weight=found.weight, tolerance=3e-5)
    note = f"{rmse(found.reflectivity, exact.reflectivity):.4f} RMS"
    seconds, one = np.median(turns, axis=0)
    return Row(task, seconds, one, "our solve at a given λ", note=note, yardstick=True)


def run() -> Iterator[Row]:
    operator = analytic.operator(_scene())
    # Arrays of this size gain nothing from threads, on either side.
    with threadpool_limits(1):
        peers, limit = _tuned_peers(operator), _fewest_iterations(operator)
        yield from _against_peers(operator, limit, peers)
        full, distance = _seconds(operator, 5, weight=WEIGHT)
        yield Row("Solve to the default tolerance", full, note=f"{distance:.4f} RMS")
        task, rough = "Automatic λ and its solve, to", {"weight": WEIGHT, "max_iterations": limit}
        yield _automatic(f"{task} about {ACCURACY} RMS", operator, _ROUGH, rough)
        yield _automatic(f"{task} the default tolerance", operator, 3e-4, {"weight": WEIGHT})

    matrix = analytic.columns(_scene())
    seconds, distance = _seconds(matrix, 3, weight=WEIGHT, max_iterations=limit)
    name, best = peers[0]
    peer = _peer_seconds(best, matrix, math.inf)
    yield Row("Solve on the same dense matrix", seconds, peer, name, note=f"{distance:.4f} RMS")
    yield Row("Automatic λ and its solve on the dense matrix", _seconds(matrix, 1)[0])
