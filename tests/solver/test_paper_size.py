"""The solver on the paper's room. The counts come from an independent quadrature's flux."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from nlossim import analytic, expose, load_scene
from nlossim.inverse.problem import solver_arguments
from nlossolver import solve, uncertainty
from nlossolver.algorithms import admm, curvature
from solver.toys import rms


@pytest.fixture(scope="module")
def reference(data):
    return load_scene(data / "paper.toml"), np.load(data / "paper.npz")


def test_the_reference_counts_give_the_reference_solution(reference):
    scene, stored = reference
    capture = replace(expose(scene, stored["flux"]), counts=stored["counts"])
    found = solve(**solver_arguments(capture), weight=0.75)
    assert found.converged
    assert rms(found.reflectivity, stored["solution"]) < 0.01


@pytest.mark.parametrize("ppp", [69, 275, 1100])
def test_the_automatic_weight_is_nearly_the_best(reference, ppp):
    scene, stored = reference
    arguments = solver_arguments(expose(scene, stored["flux"], ppp=ppp, seed=ppp))
    chosen, truth = solve(**arguments), scene.hidden_wall.reflectivity
    others = (
        solve(**arguments, weight=factor * chosen.weight, initial=chosen.reflectivity)
        for factor in (0.25, 0.5, 2, 4)
    )
    errors = [rms(one.reflectivity, truth) for one in others]
    assert rms(chosen.reflectivity, truth) < 1.1 * min(errors)
    assert min(errors[1:3]) < min(errors[0], errors[3]), "the best weight must lie inside the range"


@pytest.mark.parametrize(("ppp", "power_mw"), [(5, 8), (100_000, 8), (1000, 60_000)])
def test_it_converges_from_starlight_to_saturation(reference, ppp, power_mw):
    scene, stored = reference
    bright = scene.replace({"laser.power_mw": power_mw})
    capture = expose(bright, stored["flux"] * power_mw / 8, ppp=ppp)
    assert (capture.ppp > 0.9 * capture.pulses) == (power_mw > 8)
    found, truth = solve(**solver_arguments(capture)), scene.hidden_wall.reflectivity
    assert found.converged
    assert rms(found.reflectivity, truth) < 0.9 * truth.std()


def test_the_uncertainty_covers_the_error_without_being_vague(reference):
    scene, stored = reference
    arguments = solver_arguments(expose(scene, stored["flux"], seed=1))
    image = solve(**arguments, weight=0.75).reflectivity
    error, stated = (
        image - scene.hidden_wall.reflectivity,
        uncertainty(**arguments, reflectivity=image),
    )
    assert np.mean(np.abs(error) < 2 * stated) > 0.9 > np.mean(np.abs(error) < 0.5 * stated)
    assert 0.7 < rms(stated, 0) / rms(error, 0) < 1.4


def test_sharing_gradients_saves_products_and_leaves_the_minimiser_alone(reference, monkeypatch):
    scene = reference[0].replace({"scan.points": [50, 50], "hidden_wall.pixels": [50, 50]})
    arguments = solver_arguments(expose(scene, analytic.flux(scene), ppp=100))
    operator = arguments["operator"]

    def solved():
        used = []
        counted = LinearOperator(
            operator.shape, lambda x: used.append(1) or operator @ x, operator.rmatvec, dtype=float
        )
        found = solve(**arguments | {"operator": counted}, weight=1, tolerance=1e-4)
        assert found.converged
        return found.reflectivity, len(used)

    shared, few = solved()
    # With no trust, the first round is undone, and each later iteration has its own gradient.
    monkeypatch.setattr(admm, "USABLE_LENGTH", np.inf)
    expected, many = solved()
    assert rms(shared, expected) < 1e-3
    assert few < many / 2


@pytest.mark.parametrize("weight", [0.6, 2.3])
def test_it_converges_where_the_shadow_sweeps_only_a_quarter_of_the_wall(weight, monkeypatch):
    """There the curvature is far above its mean over the image, which is what the solver models."""
    grid, pattern = [48, 48], np.zeros((48, 48))
    pattern[6:18, 8:14] = pattern[10:13, 3:20] = 0.8
    wall = {"center": [0, 0, 1], "size": [1, 1], "pixels": grid, "pattern": pattern}
    changes = {f"hidden_wall.{key}": value for key, value in wall.items()}
    scene = load_scene("paper").replace(changes | {"scan.points": grid})
    arguments = solver_arguments(expose(scene, analytic.flux(scene), ppp=2000))
    assert solve(**arguments, weight=weight, max_iterations=400).converged
    monkeypatch.setattr(admm, "STIFFENING", 1.0)
    monkeypatch.setattr(curvature, "TAIL_MARGIN", 1.5)
    assert not solve(**arguments, weight=weight, max_iterations=400).converged


def test_single_precision_does_not_round_the_image_past_its_bound(reference):
    scene, stored = reference
    upper = 0.3
    assert float(np.float32(upper)) > upper
    arguments = solver_arguments(expose(scene, stored["flux"]))
    image = solve(**arguments, weight=0.75, upper=upper, max_iterations=20).reflectivity
    assert image.dtype == np.float64
    assert upper - 1e-6 < image.max() <= upper
