"""The reconstruction of a capture."""

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import nlossolver
from nlossim import analytic, readers
from nlossim._support import progress, threads
from nlossim._support.errors import InputError, notify
from nlossim._support.output import PathLike
from nlossim._support.settings import check_seed
from nlossim.data.measurement import Measurement
from nlossim.data.reconstruction import Reconstruction
from nlossim.data.volume import VolumeReconstruction
from nlossim.forward.interface import ForwardModel, Settings
from nlossim.inverse import remarks
from nlossim.inverse.diagnosis import complaint, diagnose
from nlossim.inverse.lab.scenes import seen_in, totals_of
from nlossim.inverse.priors import prior_for
from nlossim.inverse.problem import model_to_invert, transport_for
from nlossim.inverse.volumes.reconstruction import method_named, reconstruct_volume
from nlossim.scene import Scene
from nlossim.scene.spot_scan import SpotScan
from nlossim.sensors.interface import Request, Sensor
from nlossim.sensors.names import sensor_of
from nlossolver.priors import PriorLike, name_of
from nlossolver.selection.gain import gain_interval

# For the progress bar only: where a solve's residual ends, and what a trial of λ is worth.
_FINAL_RESIDUAL, _TRIAL_SHARE = 3e-4, 0.3


def reconstruct(
    capture: Measurement | PathLike,
    *,
    scene: Scene | PathLike | None = None,
    matrix: Any = None,
    model: ForwardModel | str | None = None,
    sensor: Sensor | str | None = None,
    prior: PriorLike = "tv",
    weight: float | Literal["auto"] = "auto",
    likelihood: str | None = None,
    upper: float | None = None,
    fit_gain: bool = False,
    uncertainty: bool = False,
    totals: bool = False,
    time_offset_ns: float | None = None,
    method: str | None = None,
    falloff: str | None = None,
    snr: float | None = None,
    wavelength: float | None = None,
    check: bool = True,
    seed: int = 0,
) -> Reconstruction | VolumeReconstruction:
    """Recover the hidden pattern from counts, histograms, a photograph or another sensor's data.

    A confocal scan, or one with a single laser spot, gives a `VolumeReconstruction` instead.

    Args:
        capture: A capture or its file. `read_capture` makes one of a lab's files.
        scene: In place of the capture's. The counts, pulses and a measured background stay.
        matrix: In place of the analytic operator: a `Matrix`, a file, an array or an operator.
            A `Matrix` must be of this scene, and brings its offset and its hidden pixels.
        model: In place of the analytic operator: a `ForwardModel` or its name.
        sensor: The `Sensor` that recorded the capture, if it is one of your own.
        prior: "tv" for total variation, "tgv", "gaussian", "learned", a file that `train` wrote,
            an `nlossolver.Prior` of your own, or a denoiser: a function of (image, sigma).
        weight: The prior's weight λ, or "auto" to choose it from the data.
        likelihood: For counts: "binomial", which is the default, "poisson" or "gaussian".
        upper: The greatest reflectivity or emission allowed.
        fit_gain: Scale the gain so that the image's bright parts are white, or `upper`. The
            result's `estimates` then hold its 95% "gain_interval".
        uncertainty: Add the map of each pixel's expected error.
        totals: Ignore the arrival times of histograms, and an array's pixels.
        time_offset_ns: How much later than in the scene the histograms record the light, as
            cables delay it. By default it is fitted. The result holds it under the same name.
        method: In 3D, "poisson", which is the default, or a baseline: "fk", "lct", "phasor" or
            "backprojection".
        falloff: In 3D, whether the object is "diffuse" or "retroreflective".
        snr: The signal-to-noise ratio of the Wiener filter of "lct"; by default, the data's.
        wavelength: The virtual wavelength of "phasor" in metres; by default, from the scan.
        check: Try the likely causes of a bad fit, and issue each warning as a `Notice`.
            Otherwise the warnings are only kept in the result.
        seed: For the solver's random probes.

    Returns:
        The image or the volume, with its test of fit and any warnings.

    Raises:
        InputError: A file or an argument is wrong, or does not apply to this capture.
        ProblemError: The solver finds that the data and the model contradict each other.
    """
    check_seed(seed)
    capture = seen_in(capture, scene)
    check_options(
        capture.scene,
        **{"matrix": matrix, "model": model, "sensor": sensor, "likelihood": likelihood},
        **{"prior": prior, "upper": upper, "fit_gain": fit_gain, "totals": totals},
        **{"uncertainty": uncertainty, "weight": weight},
        **{"method": method, "falloff": falloff, "snr": snr, "wavelength": wavelength},
    )
    if isinstance(capture.scene.acquisition, SpotScan):
        _check_time_offset(time_offset_ns, capture.scene)
        return reconstruct_volume(
            capture,
            method=method,
            falloff=falloff,
            snr=snr,
            wavelength=wavelength,
            weight=None if weight == "auto" else weight,
            time_offset_ns=time_offset_ns,
            check=check,
            seed=seed,
        )
    capture = totals_of(capture) if totals else capture
    _check_time_offset(time_offset_ns, capture.scene)
    model, sensor = model_to_invert(model, matrix), sensor_of(capture, sensor)
    prior = prior_for(prior)
    capture = sensor.reduced(capture) if matrix is None else capture
    settings = Settings(capture.bounces or 3, seed=seed)
    transport = transport_for(capture.scene, model, sensor, settings)
    request = Request(prior, weight, likelihood, upper, fit_gain, uncertainty, seed)
    request = replace(request, time_offset_ns=time_offset_ns)
    pixels = math.prod(transport.scene.hidden_wall.pixels)
    with progress.task("Reconstructing") as report, threads.for_solving(pixels):
        callback = _reporter(report, searching=weight == "auto" or fit_gain)
        estimate = sensor.solve(capture, transport, replace(request, callback=callback))
    solution, swept = estimate.solution, analytic.swept(transport.scene)
    image = solution.reflectivity

    warnings = [
        *remarks.on_shadow(capture, swept),
        *remarks.on_model(capture, model, transport),
        *estimate.warnings,
        *remarks.on_convergence(solution),
    ]
    if not estimate.fit.passed and capture.values.any():
        cause = diagnose(capture, transport, estimate, request) if check else ""
        warnings.append(f"{complaint(capture, estimate.fit)} {cause}".strip())
    elif estimate.gain_factor == 1:
        warnings += remarks.on_brightness(capture, image, swept)
    for warning in warnings if check else ():
        notify(warning)

    estimates, truth = dict(estimate.estimates), capture.truth
    if fit_gain and estimate.uncertainty is not None and image.any():
        interval = gain_interval(estimate.gain_factor, image, estimate.uncertainty)
        estimates["gain_interval"] = interval
    if truth is not None:
        truth = readers.resample(truth, transport.scene.hidden_wall.pixels)
    return Reconstruction(
        scene=capture.scene.unchecked({"hidden_wall": transport.scene.hidden_wall}),
        reflectivity=image,
        swept=swept,
        uncertainty=estimate.uncertainty if uncertainty else None,
        truth=truth,
        prior=name_of(prior),
        weight=solution.weight,
        objective=solution.objective,
        converged=solution.converged,
        iterations=solution.iterations,
        residual=solution.residual,
        likelihood=estimate.likelihood,
        model=transport.model,
        gain_factor=estimate.gain_factor,
        fit=estimate.fit,
        estimates=estimates,
        warnings=tuple(warnings),
        seed=int(seed),
        solution=solution,
    )


def check_options(scene: Scene, *, prior: object, weight: object, **options: Any) -> None:
    """Refuse those of `reconstruct`'s arguments that do not apply to this scene."""
    in_3d = {name: options.pop(name, None) for name in ("method", "falloff", "snr", "wavelength")}
    if isinstance(scene.acquisition, SpotScan):
        reason = "is for a flat hidden wall, but this scan is reconstructed in 3D"
        _refuse(reason, **options, prior=prior != "tv")
        name = in_3d.pop("method")
        method_named(name, **in_3d, weight=None if weight == "auto" else weight)
    else:
        _refuse("is for a 3D reconstruction, which needs scan.confocal or scan.laser_spot", **in_3d)
        scene.acquisition.check_matrix("a reconstruction")


def _refuse(reason: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"`{name}` {reason}; leave it out")


def _check_time_offset(offset: object, scene: Scene) -> None:
    if offset is None:
        return
    if not scene.acquisition.time_axis:
        raise InputError(
            "`time_offset_ns` shifts arrival times, but only totals or an image are being "
            "reconstructed; leave it out"
        )
    if not isinstance(offset, numbers.Real) or not math.isfinite(offset):
        raise InputError(f"`time_offset_ns` is {offset!r}; give nanoseconds, or leave it out")


def _reporter(report: progress.Update, *, searching: bool) -> Callable[[nlossolver.Step], None]:
    """The number of trials is not known ahead, so each takes a share of what is left."""
    share = _TRIAL_SHARE if searching else 1.0
    weights: set[float] = set()
    done = 0.0

    def on_step(step: nlossolver.Step) -> None:
        nonlocal done
        weights.add(step.weight)
        left = (1 - share) ** (len(weights) - 1)
        settled = math.log(max(step.residual, _FINAL_RESIDUAL)) / math.log(_FINAL_RESIDUAL)
        done = max(done, 1 - left + left * share * settled)
        report(done)

    return on_step
