"""Laws that hold in any room, and the honesty of the error bars."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from nlossim.scene import Box, Disk, Mesh, Wall, load_scene, shipped_scenes
from nlossim.tracer import trace_columns, trace_flux, trace_offset

GLOSS = {"type": "roughplastic", "alpha": 0.3}


def matrix(scene, **options):
    blocks = list(trace_columns(scene, **options))
    return (
        np.hstack([getattr(b, name) for b in blocks]).astype(float) for name in ("values", "stderr")
    )


@pytest.mark.parametrize(("name", "bounces"), [("tilted", 3), ("room", 5)])
def test_flux_errors_are_honest_across_seeds(data, name, bounces):
    scene = load_scene(data / f"{name}.toml").replace({"scan.points": [10, 14]})
    runs = [trace_flux(scene, bounces=bounces, tolerance=0.03, seed=seed) for seed in range(50)]
    flux, stderr = np.array([run.flux for run in runs]), np.array([run.stderr for run in runs])
    assert 0.8 < np.std((flux - flux.mean(axis=0)) / stderr) < 1.25


def test_matrix_errors_are_honest_across_seeds(room):
    runs = np.array([list(matrix(room, tolerance=0.05, seed=seed)) for seed in range(20)])
    values, stderr = runs[:, 0], runs[:, 1]
    scatter = np.linalg.norm(values.std(axis=0, ddof=1))
    assert 0.8 < scatter / np.sqrt(np.square(stderr).sum() / len(runs)) < 1.25
    # Pixels that no shadow's edge crosses have a z-score each.
    clear = (stderr > 0).all(axis=0) & (stderr < 0.1 * values).all(axis=0)
    assert 0.8 < np.std((values - values.mean(axis=0))[:, clear] / stderr[:, clear]) < 1.25


def test_laser_and_spad_can_change_places(room, agree):
    laser, spad = room.laser.position, room.spad.position
    lit, watched = [-0.5, -0.3, 0], [0.4, 0.1, 0]
    room = room.replace(
        {"scan.points": [1, 1], "spad.fov_degrees": 0.2, "visible_wall.material": GLOSS}
    )
    there = room.replace({"scan.center": lit, "spad.look_at": watched})
    back = room.replace(
        {
            "scan.center": watched,
            "spad.look_at": lit,
            "laser.position": spad,
            "spad.position": laser,
        }
    )
    first, second = (trace_flux(scene, bounces=5, tolerance=0.003) for scene in (there, back))
    assert agree(first.flux, first.stderr, second.flux, second.stderr)
    assert not agree(first.flux, first.stderr, 1.03 * second.flux, second.stderr)


def test_gates_split_the_flux_into_parts_that_add_up(corner, agree):
    whole = trace_flux(corner, bounces=5, tolerance=0.004)
    parts = [
        trace_flux(corner.replace({"spad.gate_ns": gate}), bounces=5, tolerance=0.006, seed=seed)
        for seed, gate in enumerate(([0, 19], [19, 22], [22, 1000]), start=1)
    ]
    assert all(part.flux.sum() > 0.1 * whole.flux.sum() for part in parts)
    error = np.linalg.norm([part.stderr for part in parts], axis=0)
    assert agree(sum(part.flux for part in parts), error, whole.flux, whole.stderr)
    assert not agree(sum(part.flux for part in parts[:2]), error, whole.flux, whole.stderr)


@pytest.mark.parametrize(
    ("bounces", "changes"),
    [
        (3, {}),
        (4, {}),
        (4, {"spad.gate_ns": [0, 23]}),
        (4, {"walls.0.material": GLOSS, "hidden_wall.material": GLOSS}),
    ],
)
def test_matrix_and_offset_give_the_flux(corner, agree, bounces, changes):
    # No path of up to four bounces touches this hidden wall twice.
    ramp = {"hidden_wall.pattern": np.linspace(0.4, 1, 12).reshape(3, 4)}
    scene = corner.replace(ramp | {"hidden_wall.pixels": [15, 20]} | changes)
    pattern, photons = scene.hidden_wall.reflectivity.ravel(), scene.laser.photons_per_pulse
    runs = [matrix(scene, bounces=bounces, tolerance=1, seed=seed) for seed in range(6)]
    products, errors = photons * np.array([list(run) for run in runs]).swapaxes(0, 1) @ pattern
    offset, offset_error = trace_offset(scene, bounces=bounces, tolerance=0.002)
    traced = trace_flux(scene, bounces=bounces, tolerance=0.002)
    rest, offset_error = (traced.flux - photons * offset).ravel(), photons * offset_error.ravel()
    # Columns share paths, so at a point their errors are added as if wholly correlated.
    error = np.linalg.norm(errors, axis=0) / len(runs)
    assert agree(products.mean(axis=0), error, rest, np.hypot(traced.stderr.ravel(), offset_error))
    # The sum over the scan is the sharper test, with its error from independent estimates.
    totals = products.sum(axis=1)
    rest_error = np.hypot(stats.sem(traced.replicates.sum(axis=(1, 2))), offset_error.sum())
    assert agree(totals.mean(), stats.sem(totals), rest.sum(), rest_error)
    assert not agree(1.02 * totals.mean(), stats.sem(totals), rest.sum(), rest_error)


def test_shared_and_unshared_indirect_light_agree(corner):
    # The two ways of tracing indirect light share no estimator but the walks from the scan.
    shared, _ = matrix(corner, bounces=6, tolerance=0.02)
    unshared, _ = matrix(
        corner.replace({"spad.gate_ns": [0, 1e4]}), bounces=6, tolerance=0.02, seed=1
    )
    shorter, _ = matrix(corner, bounces=4, tolerance=0.02)
    assert shared.sum() == pytest.approx(unshared.sum(), rel=0.025, abs=0)
    assert shared.sum() > 1.15 * shorter.sum()


def test_no_fireflies_a_millimetre_from_a_wall(corner):
    scene = corner.replace(
        {"scan.size": [0.04, 0.04], "scan.center": [-0.78, -0.58, 0], "scan.points": [20, 20]}
    )
    first, second = (trace_flux(scene, bounces=4, tolerance=0.02, seed=seed) for seed in (0, 1))
    # Of 400 normal errors, one exceeds five deviations about once in 4,000 trials.
    difference = first.flux - second.flux
    assert np.abs(difference).max() < 5 * np.sqrt(np.square(difference).mean())


def test_columns_come_in_the_order_asked(room):
    whole, _ = matrix(room, tolerance=0.02)
    some, _ = matrix(room, columns=[191, 0, 17, 0], tolerance=0.02)
    assert np.linalg.norm(some - whole[:, [191, 0, 17, 0]]) < 0.08 * np.linalg.norm(some)


@settings(max_examples=10)
@given(st.tuples(*[st.floats(-0.3, 0.3)] * 3), st.tuples(*[st.floats(0.1, 1)] * 3))
def test_skipping_shadow_rays_changes_nothing(room, shift, normal):
    center = np.add((-0.4, 0.2, 0.8), shift).tolist()
    disk = Disk(center=center, normal=normal, diameter=0.2, reflectivity=0.5)
    box = Box(center=(-0.6, -0.4, 0.3), normal=normal, size=(0.2, 0.1, 0.1), reflectivity=0.5)
    scene = room.replace(
        {"occluders": [disk, box], "scan.points": [12, 12], "laser.position": [0.2, -0.2, 0.1]}
    )
    skipped = trace_flux(scene, tolerance=1).flux
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "nlossim.tracer.kernels.join_kernel.shadow_bounds",
            lambda *arguments: np.tile([-1e9, -1e9, 1e9, 1e9], (len(arguments[-1]), 1)),
        )
        assert trace_flux(scene, tolerance=1).flux == pytest.approx(skipped, rel=1e-6)


def test_inlined_shapes_and_tiled_lanes_change_nothing(data, monkeypatch):
    plate = {"shape": "rectangle", "center": [0, 0, 0.6], "normal": [0, 1, 2], "size": [0.1, 0.2]}
    box = Box(center=(0.05, -0.05, 0.7), normal=(1, 0, 2), size=(0.1, 0.2, 0.05), reflectivity=0.5)
    scene = load_scene(data / "tilted.toml")
    scene = scene.replace({"occluders": [*scene.occluders, plate, box], "scan.points": [35, 31]})
    quick = trace_flux(scene, tolerance=1).flux
    monkeypatch.setattr("nlossim.tracer.kernels.world._MOST_INLINED", 0)
    monkeypatch.setattr("nlossim.tracer.kernels.join_kernel._TILES", 1)
    plain = trace_flux(scene, tolerance=1).flux
    # A ray that grazes an edge may round either way.
    assert np.mean(~np.isclose(quick, plain, rtol=1e-5, atol=0)) < 0.003


@pytest.mark.parametrize("kind", ["obj", "ply"])
@pytest.mark.parametrize("winding", [1, -1])
def test_a_mesh_of_either_winding_is_the_box_it_describes(room, agree, tmp_path, kind, winding):
    import trimesh

    cube = trimesh.creation.box((0.3, 0.2, 0.1))
    trimesh.Trimesh(cube.vertices, cube.faces[:, ::winding]).export(tmp_path / f"box.{kind}")
    keys = {"center": (-0.15, -0.1, 0.5), "reflectivity": 0.9}
    mesh, box = Mesh(file=tmp_path / f"box.{kind}", **keys), Box(size=(0.3, 0.2, 0.1), **keys)
    first, second = (
        trace_flux(room.replace({"walls": [], "occluders": [part]}), tolerance=0.005, seed=seed)
        for seed, part in enumerate((mesh, box))
    )
    assert agree(first.flux, first.stderr, second.flux, second.stderr)


def test_a_hidden_wall_hung_on_a_larger_wall_covers_it(room, agree):
    def with_backdrop(depth):
        backdrop = Wall(center=(0, 0, depth), normal=(0, 0, 1), size=(1.6, 1.2), reflectivity=0.9)
        return trace_flux(room.replace({"walls": [backdrop]}), bounces=5, tolerance=0.004)

    flush, behind = with_backdrop(1.0), with_backdrop(1.001)
    assert agree(flush.flux, flush.stderr, behind.flux, behind.stderr)


def test_a_room_far_from_the_origin_is_the_same_room(room):
    keys = [f"{key}.center" for key in ("visible_wall", "hidden_wall", "scan", *room.blockers)]
    keys += ["laser.position", "spad.position", "spad.look_at"]
    moved = room.replace({key: np.add(room.value(key), 5000).tolist() for key in keys})
    far, near = (trace_flux(scene, tolerance=1).flux for scene in (moved, room))
    # A ray that grazes an edge may round either way, and change a few points by one vertex's light.
    assert np.median(np.abs(far / near - 1)) < 1e-3
    assert far == pytest.approx(near, rel=0.02)


@pytest.mark.parametrize("name", shipped_scenes())
def test_every_shipped_scene_gives_light(name):
    scene = load_scene(name)
    traced = trace_flux(scene.replace({scene.acquisition.grid_key: [4, 4]}), tolerance=0.1)
    assert traced.flux.min() > 0
    assert traced.by_bounce.sum(axis=0) == pytest.approx(traced.flux, rel=1e-5)


def test_a_black_room_and_a_shut_gate_are_dark(room):
    black = room.replace({"hidden_wall.pattern": 0, "walls": [], "occluders.0.reflectivity": 0})
    assert not trace_flux(black).flux.any()
    assert not trace_flux(room.replace({"spad.gate_ns": [0, 1]})).flux.any()


@pytest.mark.parametrize("name", ["paper", "periscope"])
def test_moments_taken_in_the_kernel_are_those_of_the_stored_replicates(name, monkeypatch):
    scene = load_scene(name)
    scene = scene.replace({scene.acquisition.grid_key: [35, 31]})
    (fused,) = trace_columns(scene, range(0, 1000, 50), tolerance=0.5)
    indirect = "nlossim.tracer.kernels.indirect.IndirectLight"
    monkeypatch.setattr(f"{indirect}.adds_to", lambda *_: True)
    monkeypatch.setattr(f"{indirect}.add", lambda *_: None)
    (stored,) = trace_columns(scene, range(0, 1000, 50), tolerance=0.5)
    assert stored.stderr.max() > 0
    np.testing.assert_allclose(fused.values, stored.values, rtol=1e-5)
    np.testing.assert_allclose(fused.stderr, stored.stderr, atol=1e-4 * stored.stderr.max())


@pytest.mark.parametrize(
    "change",
    [
        {"scan.size": [0.3, 0.4]},
        {"laser.position": [1.0, -0.3, 0.9], "spad.gate_ns": [13, 17]},
        {"visible_wall.reflectivity": 0.4},
    ],
)
def test_a_kept_window_is_not_used_for_another(change, monkeypatch):
    scene = load_scene("paper").replace({"scan.points": [9, 8]})
    trace_flux(scene, tolerance=1)
    after = trace_flux(scene.replace(change), tolerance=1).flux
    monkeypatch.setattr("nlossim.tracer.kernels.instruments._MOST_KEPT", 0)
    assert after.any()
    np.testing.assert_allclose(after, trace_flux(scene.replace(change), tolerance=1).flux, 1e-6)
