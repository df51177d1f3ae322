"""The physics of a sample, and that nothing but the recipe and its number decide it."""

import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_limits

from nlossim import analytic
from nlossim._support.errors import Notice
from nlossim.datasets import Dataset, Recipe, make_dataset
from nlossim.datasets.exact import ExactMatrix
from nlossim.datasets.patterns import WHITE
from nlossim.datasets.samples import forget_geometry
from nlossim.datasets.sharing import choose_method
from nlossim.forward import MODELS
from nlossim.scene import load_scene
from nlossim.tracer import trace_flux
from nlossim.tracer.backend import mitsuba_ready

FALSE_ALARM = 1e-3
ARRAYS = ("counts", "flux", "reflectivity", "background", "pulses", "seed", "drawn/ppp")


def distance(flux, truth):
    return np.linalg.norm(flux - truth) / np.linalg.norm(truth)


def test_products_equal_integer_arithmetic_in_any_batch():
    rng = np.random.default_rng(0)
    transposed = (1e-14 * rng.random((3000, 40)) ** 8).astype(np.float32)
    transposed[:, 7] = 0
    levels = rng.integers(0, WHITE + 1, (37, 3000)).astype(np.uint16)
    levels[0], levels[1:9, 400:], levels[9] = WHITE, 0, 0
    matrix, patterns = ExactMatrix(transposed.copy()), levels.reshape(37, 24, 125)
    together = matrix.apply(patterns)
    whole = levels.astype(np.int64) @ matrix._whole.astype(np.int64)
    assert whole.max() < 2**53
    assert np.array_equal(together, whole * matrix._unit)
    assert np.array_equal(together, np.concatenate([matrix.apply(one[None]) for one in patterns]))
    np.testing.assert_allclose(together, levels / WHITE @ transposed.astype(float), rtol=1e-8)


def test_threads_and_shard_size_change_nothing(varied, reference, tmp_path, stacked):
    with mitsuba_ready():
        import drjit as dr
    threads = dr.thread_count()
    try:
        for count, shard_size in ((1, 32), (3, 5)):
            dr.set_thread_count(count)
            with threadpool_limits(count):
                make_dataset(varied, tmp_path / str(count), count=32, shard_size=shard_size)
            for name in ARRAYS:
                made = stacked(tmp_path / str(count), name)
                assert np.array_equal(made, stacked(reference, name)[:32])
    finally:
        dr.set_thread_count(threads)


def test_a_sample_is_regenerated_alone_and_out_of_order(varied, reference):
    dataset = Dataset(reference)
    for index, make in ((45, varied.sample), (2, dataset.regenerate), (19, varied.sample)):
        forget_geometry()
        capture, item = make(index), dataset[index]
        for name in ("counts", "flux", "reflectivity", "pulses", "seed"):
            assert np.array_equal(getattr(capture, name), item[name])
        assert capture.scene == dataset.capture(index).scene


def test_other_seeds_and_samples_differ(scene, reference, stacked):
    assert len(set(stacked(reference, "seed"))) == 48
    first, second = (Recipe(scene, seed=seed, model="analytic").sample(0) for seed in (0, 1))
    assert not np.array_equal(first.reflectivity, second.reflectivity)


def test_groups_share_a_geometry_but_not_their_light(reference, stacked):
    centers = stacked(reference, "drawn/occluders.0.center").reshape(6, 8, 3)
    assert (centers == centers[:, :1]).all()
    assert len(set(centers[:, 0, 0])) == 6
    assert len(set(stacked(reference, "drawn/ppp"))) == 48
    means = stacked(reference, "counts").mean(axis=(1, 2))
    ppp = stacked(reference, "drawn/ppp")
    assert (np.abs(means - ppp) < stats.norm.isf(FALSE_ALARM / 96) * np.sqrt(ppp / 120)).all()


def test_the_recorded_error_of_the_matrix_is_its_true_error(reference, stacked):
    """Against the analytic model of each sample's recorded scene."""
    dataset = Dataset(reference)
    captures = [dataset.capture(index) for index in range(0, 48, 4)]
    errors = [distance(each.flux, analytic.flux(each.scene, refine=2)) for each in captures]
    ratios = errors / stacked(reference, "flux_error")[::4]
    assert 0.7 < np.sqrt(np.mean(ratios**2)) < 1.4
    assert stacked(reference, "error_over_shot_noise").max() < 0.3
    moved = captures[0].scene.replace({"occluders.0.center": [0.1, 0.1, 0.5]})
    assert distance(captures[0].flux, analytic.flux(moved)) > 5 * max(errors)


@pytest.mark.parametrize(("gain", "accepted"), [(1, True), (1.003, False)])
def test_counts_are_binomial_about_the_stored_flux(scene, reference, stacked, gain, accepted):
    photons = gain * stacked(reference, "flux").astype(float) + stacked(reference, "background")
    chance = -np.expm1(-scene.spad.efficiency * photons)
    pulses = stacked(reference, "pulses")[:, None, None]
    excess, variance = (
        stacked(reference, "counts") - pulses * chance,
        pulses * chance * (1 - chance),
    )
    bias = excess.sum() / np.sqrt(variance.sum())
    scatter = ((excess**2 / variance).mean() - 1) / np.sqrt(2 / excess.size)
    assert (max(abs(bias), abs(scatter)) < stats.norm.isf(FALSE_ALARM / 4)) == accepted


@pytest.mark.parametrize("model", ["traced", "analytic"])
def test_light_keys_scale_a_shared_flux(scene, model):
    vary = {
        "laser.power_mw": {"uniform": [1, 4]},
        "laser.repetition_mhz": {"uniform": [5, 20]},
        "spad.aperture_area": {"log_uniform": [1e-7, 1e-6]},
    }
    capture = Recipe(scene, vary=vary, model=model, patterns="fields", tolerance=0.005).sample(5)
    assert capture.scene.laser.power_mw < 4
    assert distance(capture.flux, analytic.flux(capture.scene)) < 0.005


@pytest.mark.parametrize(("bounces", "method"), [(3, "matrix"), (5, "direct")])
def test_a_reflecting_room_matches_a_flux_traced_on_its_own(scene, tmp_path, bounces, method):
    room = load_scene("white-room").replace(
        {"scan.points": [6, 6], "hidden_wall.pixels": [4, 4], "scan.pulses": 100}
    )
    recipe = Recipe(room, bounces=bounces, tolerance=0.02, patterns="fields")
    summary = make_dataset(recipe, tmp_path, count=1)
    assert summary.method == method
    capture = Dataset(tmp_path).capture(0)
    traced = trace_flux(capture.scene, bounces=bounces, tolerance=0.02, seed=1)
    assert distance(capture.flux, traced.flux) < 3 * np.hypot(summary.flux_error, 0.02)
    assert distance(capture.flux, analytic.flux(capture.scene)) > 0.5


def test_a_new_geometry_for_each_sample_is_traced_directly(scene, tmp_path):
    vary = {"occluders.0.center.x": {"uniform": [-0.1, 0.1]}}
    summary = make_dataset(Recipe(scene, vary=vary, tolerance=0.005), tmp_path, count=3)
    assert summary.method == "direct"
    assert 0 < summary.flux_error <= 0.005
    dataset = Dataset(tmp_path)
    for index, item in enumerate(dataset):
        capture = dataset.capture(index)
        assert capture.scene.occluders[0].center[0] == item["drawn"]["occluders.0.center.x"]
        assert distance(capture.flux, analytic.flux(capture.scene)) < 0.015
    assert np.array_equal(dataset.regenerate(1).flux, dataset[1]["flux"])


def test_the_matrix_is_used_only_where_it_pays_and_fits():
    paper = load_scene("paper")
    large = paper.replace({"scan.points": [316, 316], "hidden_wall.pixels": [316, 316]})
    assert choose_method(paper, MODELS["traced"], 3, 100) == "matrix"
    assert choose_method(paper, MODELS["traced"], 3, 10) == "direct"
    assert choose_method(large, MODELS["traced"], 3, np.inf) == "direct"
    assert choose_method(large, MODELS["analytic"], 3, np.inf) == "operator"


def test_an_error_near_the_shot_noise_is_said(scene, tmp_path):
    recipe = Recipe(scene, tolerance=0.05, vary={"ppp": 1e6})
    with pytest.warns(Notice, match="times the shot noise"):
        assert make_dataset(recipe, tmp_path, count=2).error_over_shot_noise > 0.3


def test_detector_effects_survive_storage(scene, tmp_path):
    vary = {"spad.dead_time_ns": {"choice": [0, 80]}, "scan.calibration_pulses": 10**7}
    recipe = Recipe(scene, vary=vary, model="analytic")
    make_dataset(recipe, tmp_path, count=6)
    dataset = Dataset(tmp_path)
    assert {item["drawn"]["spad.dead_time_ns"] for item in dataset} == {0, 80}
    for index, item in enumerate(dataset):
        capture = dataset.capture(index)
        assert (capture.live_pulses < capture.pulses).all() == bool(
            item["drawn"]["spad.dead_time_ns"]
        )
        assert capture.background_holds_offset
        assert capture.background.std() > 0
        assert np.array_equal(capture.live_pulses, recipe.sample(index).live_pulses)


def test_a_black_pattern_in_the_dark_keeps_the_dwell_of_the_scene(scene):
    dark = scene.replace({"spad.background": 0})
    capture = Recipe(dark, patterns=np.zeros((1, 2, 2)), ppp=100, model="analytic").sample(0)
    assert capture.pulses == scene.scan.pulses
    assert not capture.counts.any()
