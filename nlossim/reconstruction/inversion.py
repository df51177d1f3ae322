"""The reconstruction of a capture."""

from typing import Any, Literal

import nlossolver
from nlossim import analytic, progress
from nlossim.capture import Capture
from nlossim.errors import notify
from nlossim.files.output import PathLike
from nlossim.lab.scenes import seen_in
from nlossim.readers import resample
from nlossim.reconstruction import remarks
from nlossim.reconstruction.problem import arguments_for
from nlossim.reconstruction.result import Fit, Reconstruction
from nlossim.reconstruction.transport import transport_for
from nlossim.scene import Scene


def reconstruct(
    capture: Capture | PathLike,
    *,
    scene: Scene | PathLike | None = None,
    matrix: Any = None,
    weight: float | Literal["auto"] = "auto",
    likelihood: str = "binomial",
    upper: float | None = None,
    fit_gain: bool = False,
    uncertainty: bool = False,
    check: bool = True,
    seed: int = 0,
) -> Reconstruction:
    """Recover the hidden wall's reflectivity from photon counts."""
    capture = seen_in(capture, scene)
    transport = transport_for(capture.scene, matrix)
    arguments = arguments_for(capture, transport)
    stated_gain = arguments["gain"]
    with progress.task("Reconstructing"):
        solution = nlossolver.solve(
            **arguments,
            weight=weight,
            likelihood=likelihood,
            upper=upper,
            peak=min(1.0, upper or 1.0) if fit_gain else None,
            seed=seed,
        )
    arguments["gain"] = solution.gain
    image, swept = solution.reflectivity, analytic.swept(transport.scene)
    warnings = [
        *remarks.on_shadow(capture, swept),
        *remarks.on_model(capture, transport),
        *remarks.on_solution(capture, solution),
    ]
    for warning in warnings if check else ():
        notify(warning)
    truth = capture.reflectivity
    if truth is not None and truth.shape != image.shape:
        truth = resample(truth, arguments["shape"])
    return Reconstruction(
        scene=transport.scene,
        reflectivity=image,
        swept=swept,
        uncertainty=nlossolver.uncertainty(**arguments, reflectivity=image)
        if uncertainty
        else None,
        truth=truth,
        weight=solution.weight,
        objective=solution.objective,
        converged=solution.converged,
        iterations=solution.iterations,
        residual=solution.residual,
        likelihood=likelihood,
        model=transport.model,
        gain_factor=solution.gain / stated_gain,
        fit=Fit(
            counts=capture.counts,
            expected=solution.fit.expected,
            residuals=solution.fit.residuals,
            mask=capture.mask,
            dispersion=solution.fit.dispersion,
            z_score=solution.fit.z_score,
        ),
        warnings=tuple(warnings),
        seed=seed,
        solution=solution,
    )
