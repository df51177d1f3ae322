"""The `Sensor` interface: from light to recorded data, and the likelihood of those data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

import nlossolver
from nlossim._support import progress
from nlossim._support.arrays import Floats
from nlossim._support.errors import InputError
from nlossim.data.image_capture import ImageCapture
from nlossim.data.light import Light, Transport
from nlossim.data.measurement import Measurement
from nlossim.data.reconstruction import Fit
from nlossim.scene import Scene
from nlossim.sensors.fit import judge

if TYPE_CHECKING:
    from nlossolver.priors import PriorLike


@dataclass(frozen=True)
class Request:
    """What the user asks of a reconstruction. The fields are arguments of `reconstruct`."""

    prior: PriorLike = "tv"
    weight: float | Literal["auto"] = "auto"
    likelihood: str | None = None
    upper: float | None = None
    fit_gain: bool = False
    uncertainty: bool = False
    seed: int = 0
    callback: Callable[[nlossolver.Step], object] | None = None
    time_offset_ns: float | None = None

    @property
    def needs_errors(self) -> bool:
        """The uncertainty map also gives the interval of a fitted gain."""
        return self.uncertainty or self.fit_gain


@dataclass(frozen=True)
class Estimate:
    """What a sensor makes of its data. The fields go into the `Reconstruction`."""

    solution: nlossolver.Solution
    fit: Fit
    likelihood: str
    gain_factor: float = 1.0
    uncertainty: Floats | None = None
    estimates: dict[str, NDArray[Any]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


class Sensor(ABC):
    """Records the flux, and says how likely its data are under any other flux.

    A sensor of your own needs only `record` and `likelihood`, and gives an `ImageCapture`.
    Images are [rows, columns], with a last axis of 3 for colour.
    """

    name: str
    """Stored in its captures; by default, the name of its class."""

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)

    @abstractmethod
    def record(self, scene: Scene, flux: Floats, rng: np.random.Generator) -> NDArray[Any]:
        """Draw the noisy data of one exposure, shaped like `flux`.

        Args:
            scene: The room and its instruments.
            flux: Photons per pulse, or radiance for a camera.
            rng: The source of all the noise.

        Returns:
            The data, in the sensor's own unit.
        """

    @abstractmethod
    def likelihood(self, capture: Measurement, offset: Floats) -> nlossolver.Likelihood:
        """The likelihood of `capture.values` inside `capture.mask`, as a function of the signal.

        The signal is `gain` times the flux from the hidden wall. The flux `offset` comes on top.

        Args:
            capture: Data that this sensor recorded.
            offset: The flux that never touches the hidden wall, shaped like the data.

        Returns:
            The likelihood, with one point for each value of the data.
        """

    def gain(self, scene: Scene) -> float:
        """The signal for each unit of flux.

        Args:
            scene: The room and its instruments.

        Returns:
            The factor, such as a detector's efficiency. By default it is 1.
        """
        return 1.0

    def exposed_for(self, scene: Scene, light: Light, ppp: float) -> Scene:
        """The scene with the exposure that gives a mean of `ppp` detections in each cell.

        Args:
            scene: The room and its instruments.
            light: The noise-free light of a forward model.
            ppp: The mean detections that are wanted.

        Returns:
            The changed scene.

        Raises:
            InputError: The sensor has no exposure to set, which is the default.
        """
        raise InputError(f"the sensor '{self.name}' has no exposure to set; leave out `ppp`")

    def noise(self, scene: Scene, light: Light) -> Floats:
        """The standard deviation of a flux read from its own data, or zero if that is unknown.

        The tracer keeps its own error well below this.

        Args:
            scene: The room and its instruments.
            light: The noise-free light of a forward model.

        Returns:
            An image in the unit of the flux.
        """
        return np.zeros(light.flux.shape)

    def error_over_noise(self, scene: Scene, light: Light) -> float:
        """The RMS of the light's Monte Carlo error, in units of `noise`.

        Args:
            scene: The room and its instruments.
            light: The noise-free light of a forward model.

        Returns:
            The ratio, or zero if either is unknown.
        """
        noise = self.noise(scene, light)
        if light.stderr is None or not noise.any():
            return 0.0
        return float(np.sqrt(np.mean((light.stderr[noise > 0] / noise[noise > 0]) ** 2)))

    def check(self, scene: Scene) -> None:
        """Refuse a scene that cannot be recorded, before any light is computed.

        Args:
            scene: The room and its instruments.

        Raises:
            InputError: By default, if the scene has arrival times.
        """
        if scene.acquisition.time_axis:
            raise InputError(
                f"{scene.name}: has spad.timing, and the sensor '{self.name}' records no times; "
                "leave out `sensor`, or remove spad.timing and spad.pixels"
            )

    def capture(self, scene: Scene, light: Light, seed: int) -> Measurement:
        """One exposure, with the truth behind it.

        Args:
            scene: The room and its instruments.
            light: The noise-free light of a forward model.
            seed: For the noise.

        Returns:
            By default, an `ImageCapture` of what `record` gives.
        """
        image = self.record(scene, light.flux, np.random.default_rng(seed))
        return ImageCapture(scene, image, **self._truth(scene, light, seed))

    def _truth(self, scene: Scene, light: Light, seed: int) -> dict[str, Any]:
        flux = {"flux": light.flux, "flux_stderr": light.stderr, "flux_by_bounce": light.by_bounce}
        origin = {"sensor": self.name, "seed": seed, "model": light.model, "bounces": light.bounces}
        target = (
            {scene.acquisition.target: scene.hidden_wall.image} if scene.has_hidden_wall else {}
        )
        return {**target, **flux, **origin}

    def needs_first_bounce(self, scene: Scene) -> bool:
        """Whether light that is not part of the flux, `Light.first_bounce`, changes the data.

        Args:
            scene: The room and its instruments.

        Returns:
            By default, False.
        """
        return False

    def remarks(self, capture: Measurement) -> list[str]:
        """Whatever would surprise a user about a simulated capture.

        Args:
            capture: Data that this sensor recorded.

        Returns:
            Plain sentences, each of which becomes a `Notice`.
        """
        return []

    def reduced(self, capture: Measurement) -> Measurement:
        """The capture on the grid that a model's A is to be built for, if its own is too fine.

        Args:
            capture: Data that this sensor recorded.

        Returns:
            By default, the same capture.
        """
        return capture

    def binned(self, capture: Measurement, across: int) -> Measurement:
        """The data on at most `across` cells a side, for a quick search. By default, unchanged.

        Args:
            capture: Data that this sensor recorded.
            across: The most cells along a side.

        Returns:
            A capture whose scene has the coarser grid.
        """
        return capture

    def modelled(self, scene: Scene, *, late_light: bool) -> Scene:
        """The scene to build A for, if `solve` takes its rows to the data's own.

        Args:
            scene: The room and its instruments.
            late_light: Whether the model follows longer paths than the direct ones.

        Returns:
            By default, the same scene.
        """
        return scene

    def solve(self, capture: Measurement, transport: Transport, request: Request) -> Estimate:
        """Minimise the negative log-likelihood plus λ times the prior.

        Args:
            capture: Data that this sensor recorded.
            transport: The map to invert.
            request: The options of `reconstruct`.

        Returns:
            The solution, with its test of fit.

        Raises:
            InputError: An option does not apply to this sensor.
        """
        if request.likelihood is not None:
            raise InputError(f"the sensor '{self.name}' has one likelihood; leave out `likelihood`")
        scene, shape = transport.scene, capture.values.shape
        offset = np.broadcast_to(
            scene.acquisition.scale * np.transpose(transport.offset), shape[::-1]
        )
        likelihood = self.likelihood(capture, offset.T)
        solution, gain_factor, errors = self._minimise(likelihood, transport, request)
        expected = solution.fit.expected
        precision = likelihood.information(expected.ravel()).reshape(shape)
        strength = np.abs(expected) * np.sqrt(precision)
        fit = judge(capture.values, capture.mask, solution.fit, signal_to_noise=strength)
        return Estimate(solution, fit, self.name, gain_factor, errors)

    def _minimise(
        self, likelihood: nlossolver.Likelihood, transport: Transport, request: Request
    ) -> tuple[nlossolver.Solution, float, Floats | None]:
        """The solution, its gain over the scene's, and its uncertainty map if that is asked for."""
        scene, colour = transport.scene, likelihood.shape[2:]
        operator = _on_each_channel(transport.operator) if colour else transport.operator
        pixels, gain = scene.hidden_wall.pixels, self.gain(scene) * scene.acquisition.scale
        if request.uncertainty and colour:
            raise InputError(f"the sensor '{self.name}' has no `uncertainty` for colour")
        solution = nlossolver.minimise(
            operator,
            likelihood,
            shape=(*pixels, 3) if colour else pixels,
            gain=gain,
            prior=request.prior,
            weight=request.weight,
            upper=request.upper,
            peak=(request.upper or 1.0) if request.fit_gain else None,
            seed=request.seed,
            callback=request.callback,
        )
        errors, image = solution.uncertainty, solution.reflectivity
        if request.needs_errors and errors is None and not colour:
            with progress.task("Estimating the uncertainty"):
                errors = nlossolver.pixel_errors(
                    operator, likelihood, reflectivity=image, shape=pixels, gain=solution.gain
                )
        return solution, solution.gain / gain, errors


def _on_each_channel(operator: Any) -> LinearOperator:
    """One channel's A, applied to flat images whose last axis is colour."""
    return LinearOperator(
        (3 * operator.shape[0], 3 * operator.shape[1]),
        matvec=lambda image: np.ravel(operator @ image.reshape(-1, 3)),
        rmatvec=lambda signal: np.ravel(operator.T @ signal.reshape(-1, 3)),
        dtype=np.float32,
    )
