"""Make samples: patterns, their fluxes, then what the sensor records."""

import math
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from threadpoolctl import threadpool_limits

from nlossim import forward
from nlossim._support import progress
from nlossim._support.arrays import Floats
from nlossim._support.errors import InputError, Notice
from nlossim._support.threads import in_threads
from nlossim.data.light import Light
from nlossim.data.measurement import Measurement
from nlossim.datasets.hidden import Hidden, Pattern, Row
from nlossim.datasets.plan import Chosen, Plan
from nlossim.datasets.rows import DRAWN, capture_of, row_of
from nlossim.datasets.sharing import Response, aperture, throughput
from nlossim.datasets.variation import Draw
from nlossim.scene import Scene

Patterns = Mapping[int, Chosen]

_VALUES_PER_BATCH = 2_560_000
# The last geometry's A, which the next shard or sample most likely needs again.
_kept: dict[tuple[str, int], Response] = {}
# BLAS thread limits and warning filters belong to the whole process.
_turn = threading.RLock()


def forget_geometry() -> None:
    with _turn:
        _kept.clear()


def _response(plan: Plan, group: int, scene: Scene) -> Response:
    if (key := (plan.identity, group)) not in _kept:
        _kept.clear()
        settings = forward.Settings(plan.bounces, plan.tolerance, plan.geometry_seed(group))
        _kept[key] = Response(scene, plan.tools.model, settings)
    return _kept[key]


def _light_of(scene: Scene, values: Floats) -> Light:
    if scene.acquisition.time_axis:
        return Light(values.sum(axis=-1, dtype=float), transient=values)
    return Light(values.astype(float))


def _with_error(light: Light, error: float) -> Light:
    """With the same relative error everywhere, unless each time bin has its own."""
    if light.transient_stderr is not None:
        return light
    in_bins = None if light.transient is None else error * light.transient
    return replace(light, stderr=error * light.flux, transient_stderr=in_bins)


@dataclass(frozen=True)
class _Setup:
    """A sample before any light is traced."""

    plan: Plan
    index: int
    geometry: Draw
    light: Draw
    source: int
    hidden: Hidden

    @property
    def seed(self) -> int:
        return self.plan.sample_seed(self.index)

    @property
    def ppp(self) -> float | None:
        drawn, scene = self.light.records.get("ppp"), self.light.scene
        ppp = self.plan.ppp if drawn is None else float(drawn)
        if ppp and self.hidden.is_black:
            try:
                dark = _light_of(scene, np.zeros(scene.acquisition.data_shape))
                self.plan.tools.sensor.exposed_for(scene, dark, ppp)
            except InputError:
                return None  # No exposure brightens a black wall in the dark; it keeps the scene's.
        return ppp

    def from_batch(self, response: Response, flux: Floats, variance: float) -> Row:
        scene, energy = self.light.scene, np.square(flux, dtype=float).sum() if variance else 0
        scale, error = throughput(scene), math.sqrt(variance / energy) if energy else 0.0
        # The data are drawn from the flux as it is stored, in single precision.
        light = _light_of(scene, (scale * flux).astype(np.float32))
        if not scene.hidden_wall.is_colour:
            light = replace(light, first_bounce=scale * response.first_bounce)
        return self._row(scene, light, error, aperture(scene) * response.offset)

    def directly(self) -> Row:
        plan, (model, sensor) = self.plan, self.plan.tools
        scene = self.hidden.into(self.light.scene)
        settings = forward.Settings(plan.bounces, plan.tolerance, self.seed)
        with threadpool_limits(1), progress.displayed_by(None), warnings.catch_warnings():
            # One notice about the whole dataset takes the place of one for each sample.
            warnings.filterwarnings("ignore", "The traced flux's error", Notice)
            light = forward.light_for(scene, model, settings, sensor=sensor, ppp=self.ppp)
            return self._row(scene, light, light.relative_error, None)

    def _row(self, scene: Scene, light: Light, error: float, offset: Floats | None) -> Row:
        plan, seed, (model, sensor) = self.plan, self.seed, self.plan.tools
        capture = forward.expose(
            scene, light, model=model, sensor=sensor, ppp=self.ppp, seed=seed, offset=offset
        )
        # The root mean square, over the window, of the flux's error in units of the noise.
        ratio = sensor.error_over_noise(capture.scene, _with_error(light, error)) if error else 0
        # A geometry's redraws are counted once, with its first sample.
        group = plan.group(self.index)
        redraws = self.light.redraws + self.geometry.redraws * (self.index == group * plan.unit)
        redraws += self.hidden.redraws
        numbers = {"seed": seed, "geometry": group, "pattern": self.source, "redraws": redraws}
        records = self.geometry.records | self.light.records
        return {
            **row_of(capture),
            **self.hidden.labels(scene),
            **{name: np.array(number, np.int64) for name, number in numbers.items()},
            "flux_error": np.array(error, np.float32),
            "error_over_shot_noise": np.array(ratio, np.float32),
            **{DRAWN + key: record for key, record in records.items()},
        }


def _batch(plan: Plan, indices: list[int], geometry: Draw, given: Patterns) -> list[Row]:
    def prepare(index: int) -> _Setup:
        chosen = given[index] if index in given else plan.pattern(index)
        light = plan.light(geometry.scene, index)
        hidden = plan.hidden(index, light.scene, chosen)
        return _Setup(plan, index, geometry, light, chosen[0], hidden)

    if plan.method == "direct":
        return [prepare(index).directly() for index in indices]
    setups = in_threads(prepare, indices)
    response = _response(plan, plan.group(indices[0]), geometry.scene)
    levels = [setup.hidden.levels for setup in setups if isinstance(setup.hidden, Pattern)]
    fluxes, variances = response.fluxes(np.stack(levels))
    return in_threads(
        lambda n: setups[n].from_batch(response, fluxes[n], variances[n]), range(len(setups))
    )


def make_batches(plan: Plan, indices: Iterable[int], given: Patterns) -> Iterator[list[Row]]:
    """The rows of some samples, in order. `given` has the patterns that are known already."""
    values = max(math.prod(plan.scene.acquisition.data_shape), math.prod(plan.pattern_shape))
    size = 1 if plan.method == "direct" else int(np.clip(_VALUES_PER_BATCH // values, 1, 256))
    for group, sharing in groupby(indices, plan.group):
        geometry, members = plan.geometry(group), list(sharing)
        for first in range(0, len(members), size):
            with _turn:
                rows = _batch(plan, members[first : first + size], geometry, given)
            yield rows


def make_alone(plan: Plan, index: int, given: Patterns) -> Measurement:
    ((row,),) = make_batches(plan, [index], given)
    return capture_of(plan, row)
