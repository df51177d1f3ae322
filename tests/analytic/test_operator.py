"""Each fast form against the directly integrated matrix."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from analytic.rooms import SHAPES, flat, paper, random_room, relative_error
from nlossim import analytic
from nlossim._support.errors import InputError
from nlossim.analytic import runs
from nlossim.analytic.operators import as_released
from nlossim.analytic.separable import SeparableShadow
from nlossim.analytic.strips import StripShadow
from nlossim.forward.interface import Settings
from nlossim.forward.reference import Reference

DISK = flat("disk", [0, 0, 0.5], diameter=0.1)
NEARER = flat("disk", [-0.03, -0.05, 0.37], diameter=0.1)
MASK = flat("mask", [0, 0, 0.43], size=[0.4, 0.4], file=np.random.default_rng(0).random((9, 9)))
BALL = {"shape": "sphere", "center": [0, 0, 0.5], "diameter": 0.1}
# What is chosen, and the changes to the paper's room that call for it.
ROOMS = {
    "no occluder": ("low-rank", {"occluders": []}),
    "midway": ("fft", {"occluders": [DISK]}),
    "off the lattice": ("separable", {"occluders": [NEARER], "scan__size": [0.43, 0.55]}),
    "mask": ("separable", {"occluders": [MASK]}),
    "two planes": ("fft+separable+sparse", {"occluders": [DISK, NEARER]}),
    "ball": ("sparse", {"occluders": [BALL]}),
    "tilted": ("sparse", {"hidden_wall__normal": [-0.2, 0.1, -1]}),
}


@pytest.fixture(scope="module", params=ROOMS)
def room(request):
    method, changes = ROOMS[request.param]
    scene = paper((48, 48), (48, 48), **changes)
    return method, analytic.operator(scene), analytic.columns(scene)


def test_the_fast_form_is_chosen_and_is_within_a_thousandth(room):
    method, operator, matrix = room
    assert operator.method == method
    some = np.arange(0, 48**2, 37)
    assert relative_error(operator @ np.eye(48**2)[:, some], matrix[:, some]) < 1e-3
    pattern = paper(pixels=(48, 48)).hidden_wall.reflectivity.ravel()
    assert relative_error(operator @ pattern, matrix @ pattern) < 1e-3


def test_the_adjoint_is_exact(room):
    _, operator, _ = room
    image, signal = np.random.default_rng(1).standard_normal((2, 48**2))
    forward, back = operator @ image, operator.H @ signal
    # Some forms work in single precision.
    assert abs(signal @ forward - image @ back) < 1e-6 * np.linalg.norm(forward) * 48


def test_single_precision_and_batches_give_the_same(room):
    _, operator, _ = room
    images = np.random.default_rng(2).random((48**2, 40))
    for product in (operator, operator.H):
        together = product @ images.astype(np.float32)
        assert together.dtype == np.float32
        assert relative_error(together[:, -1] * 1.0, product @ images[:, -1]) < 1e-5


@pytest.mark.parametrize("method", ["fft", "separable", "sparse", "dense"])
def test_every_method_can_be_forced_on_unequal_grids(method):
    scene = paper((17, 23), (21, 16), occluders=[NEARER])
    operator = analytic.operator(scene, method=method)
    assert operator.method == method
    assert relative_error(operator @ np.eye(21 * 16), analytic.columns(scene)) < 1e-3


def test_every_method_matches_the_reference_model():
    scene = paper((6, 7), (5, 4), occluders=[NEARER])
    expected = Reference().columns(scene, np.arange(20), Settings())
    for method in ("fft", "separable", "sparse", "dense"):
        found = analytic.operator(scene, method=method) @ np.eye(20)
        assert relative_error(found, expected) < 0.006, method
    unshadowed = analytic.operator(scene.replace({"occluders": []})) @ np.eye(20)
    assert relative_error(unshadowed, expected) > 0.006


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(SHAPES), st.booleans())
def test_any_room_s_operator_is_its_matrix(seed, shape, parallel):
    scene = random_room(seed, [shape], parallel=parallel)
    matrix = analytic.columns(scene)
    for method in ("auto", "sparse"):
        operator = analytic.operator(scene, method=method)
        assert relative_error(operator @ np.eye(24), matrix) < 1e-3
        assert relative_error(operator.H @ np.eye(30), matrix.T) < 1e-3


def test_a_method_that_does_not_apply_is_refused():
    with pytest.raises(InputError, match="needs parallel walls"):
        analytic.operator(paper(occluders=[BALL]), method="fft")
    with pytest.raises(InputError, match="Did you mean 'sparse'"):
        analytic.operator(paper(), method="spars")


@pytest.mark.parametrize("seed", range(3))
def test_a_mask_in_strips_matches_the_matrix_and_its_released_form(seed):
    rng = np.random.default_rng(seed)
    solid = rng.random((14, 11)) < rng.uniform(0.3, 0.8)
    mask = flat("mask", [0.01, -0.02, rng.uniform(0.4, 0.47)], size=[0.33, 0.4], file=1.0 * solid)
    scene = paper((41, 47), (44, 40), occluders=[mask])
    operator = analytic.operator(scene)
    assert [type(term) for term in operator._light.removed] == [StripShadow]
    released, identity = as_released(operator), np.eye(44 * 40)[:, ::7]
    assert [type(term) for term in released._light.removed] == [SeparableShadow]
    exact = analytic.columns(scene)[:, ::7]
    assert relative_error(operator @ identity, exact) < 1e-3
    assert relative_error(released @ identity, exact) < 1e-3
    signal = rng.standard_normal(41 * 47)
    assert relative_error((operator.H @ signal)[::7], signal @ (operator @ identity)) < 1e-5


def test_a_sparse_product_in_pieces_is_that_of_the_whole(monkeypatch):
    scene, image = paper((30, 30), (30, 30), occluders=[BALL]), np.random.default_rng(3).random(900)
    whole = analytic.operator(scene, method="sparse")
    monkeypatch.setattr(runs, "_LEAST_PIECE", 100)
    pieces = analytic.operator(scene, method="sparse")
    assert [len(block) for block in pieces._light.removed[0]._blocks] == [4]
    assert relative_error(pieces @ image, whole @ image) < 1e-6
    assert relative_error(pieces.H @ image, whole.H @ image) < 1e-6
