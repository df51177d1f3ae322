import csv
import io
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from PIL import Image

from nlossim import analytic, solver_arguments
from nlossim._support import threads
from nlossim._support.errors import InputError
from nlosvalidation import reproduce
from nlosvalidation.cli.study import command
from nlosvalidation.reports.blocks import Callout
from nlosvalidation.studies.paper import bench, findings, patterns, photons, resolution, tuning
from nlosvalidation.studies.paper.catalogue import STUDIES
from nlosvalidation.studies.paper.operators import operator_of

SMALL = {"size": 16, "seeds": 2}
# A contest is fair if tuning on the truth leaves each method this share of its error.
FAIRLY_TUNED = 0.92


@pytest.fixture(scope="module", autouse=True)
def coarse_traces():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bench, "TOLERANCE", 3e-3)
        yield


@pytest.fixture(scope="module")
def study():
    """Everything, with fewer solves, and without the time that encoding figures takes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda *arguments, **options: None)
        patch.setattr(photons, "LEVELS", (17, 69, 1100))
        patch.setattr(photons, "SHOWN", (69,))
        patch.setattr(photons, "MATCHED", (69,))
        patch.setattr(resolution, "GAPS", (2, 4))
        patch.setattr(patterns, "PATTERNS", ("figure", "grey"))
        patch.setattr(tuning, "_WEIGHT_FACTORS", (2.0,))
        patch.setattr(tuning, "_PRIOR_FACTORS", (0.7,))
        return reproduce(**SMALL)


def test_every_study_leaves_a_figure_and_its_numbers(study):
    for name in STUDIES.keys() - {"paper"}:
        assert study.tables[name].rows
        assert any(picture.startswith(name) for picture in study.pictures)


def test_the_summary_counts_the_verdicts_and_a_small_grid_is_flagged(study):
    verdicts = study.tables["claims"].column("Holds")
    assert f"{sum(verdicts)} hold in simulation and {verdicts.count(False)} do not" in study.summary
    caution = study.sections[0].blocks[0]
    assert isinstance(caution, Callout)
    assert "16 × 16" in caution.text


def test_only_what_a_shadow_sweeps_is_recovered(study):
    without, shaded = study.tables["occluder"].column("R²")
    assert without < 0.25 < shaded
    assert study.tables["shadow"].column("Recovered") == [True, False, True, False]


def test_every_method_gains_from_photons_and_hindsight_adds_little(study):
    errors = np.reshape(study.tables["photons"].column("True RMSE"), (len(photons.METHODS), -1))
    assert (errors[:, -1] < errors[:, 0]).all()
    tuned = np.array([row[2:] for row in study.tables["photons-tuning"].rows])
    assert (tuned[:, 1] > FAIRLY_TUNED * tuned[:, 0]).all()


def test_hindsight_exposes_a_badly_tuned_method():
    chosen, best = tuning.with_hindsight(
        bench.Bench(seed=0, **SMALL), bench.Variation(weight=5), 69
    )
    assert best < FAIRLY_TUNED * chosen


def test_the_rings_verdict_says_what_it_was_given(study):
    (ours,) = (row[1] for row in study.tables["claims"].rows if row[0].startswith("A ring"))
    assert "a capture with no occluder" in ours and "true centroid" in ours


def test_traced_and_analytic_spectra_agree_and_the_occluder_lifts_them(study):
    table = study.tables["singular-values"]
    _, traced, closed_form, bare, _ = np.transpose(table.rows)
    np.testing.assert_allclose(traced[:10], closed_form[:10], rtol=0.03)
    assert traced[20] > 100 * bare[20]
    assert (len(table.rows), table.html().count("<tr>")) == (64, 8)


def test_the_animation_moves_the_shadow_against_the_laser(study):
    film = Image.open(io.BytesIO(study.pictures["shadow-animation"].content))
    assert film.n_frames == 36

    def shadow_at(frame):
        film.seek(frame)
        red, _, blue = np.moveaxis(np.asarray(film.convert("RGB"), int), -1, 0)
        return np.argwhere((blue - red > 100)[:, film.width * 55 // 100 :]).mean(axis=0)

    # The laser ends a row at larger x, so the shadow at smaller x: the hidden wall's right.
    assert shadow_at(5)[1] > shadow_at(0)[1] + 50
    assert shadow_at(30)[0] < shadow_at(0)[0] - 50


def test_counts_are_traced_and_work_is_shared():
    shared = bench.Bench(seed=0, **SMALL)
    capture = shared.capture(shared.paper)
    assert capture.model == "traced"
    gap = np.linalg.norm(capture.flux - analytic.flux(shared.paper)) / np.linalg.norm(capture.flux)
    assert 1e-5 < gap < 0.01
    same = shared.scene({"occluders.0.diameter": 0.068})
    assert shared.estimate(same) is shared.estimate(shared.paper)
    assert len(shared.fluxes) == 1


def test_processes_and_remembered_products_change_no_image(monkeypatch):
    methods = [bench.Variation(weight=1), bench.Linear("exponential", clipped=False)]
    alone, shared = (bench.Bench(seed=0, **SMALL) for _ in range(2))
    captures = [alone.capture(alone.paper, draw=draw) for draw in range(2)]
    monkeypatch.setattr(bench, "PARALLEL_SIZE", 0)
    monkeypatch.setattr(threads, "allowed", lambda: 2)
    for method in methods:
        expected = [method(solver_arguments(capture)).image for capture in captures]
        np.testing.assert_allclose(shared.images(shared.paper, method), expected, atol=2e-3)
        assert np.abs(expected[0] - expected[1]).max() > 0.02


def test_a_remembered_product_is_only_given_for_the_same_images():
    scene = bench.Bench(seed=0, **SMALL).paper
    remembering, plain = operator_of(scene), analytic.operator(scene)
    first = np.random.default_rng(0).random((256, 70))
    second = np.vstack([first[:1], 1 - first[1:]])
    for images in (first, first, second, first):
        product = remembering @ images
        np.testing.assert_allclose(product, plain @ images, rtol=1e-6)
        product[:] = 0


def test_a_seed_repeats_and_each_draw_is_new():
    def counts(seed, draw):
        fresh = bench.Bench(seed=seed, **SMALL)
        return fresh.capture(fresh.paper, ppp=69, draw=draw).counts

    assert (counts(0, 1) == counts(0, 1)).all()
    assert counts(0, 1).mean() == pytest.approx(69, rel=0.05)
    assert (counts(0, 1) != counts(0, 0)).mean() > 0.8
    assert (counts(0, 1) != counts(1, 0)).mean() > 0.8


def test_a_solve_that_stops_early_is_reported():
    stopped = bench.Bench(100, 2, 0, solved={"one": bench.Estimate(np.zeros(1), 1.0, False)})
    page = findings.assemble(stopped, [findings.Finding("Title", [], [])]).report.html()
    assert "1 of 1 reconstructions stopped" in page


def test_a_command_writes_its_figure_numbers_and_report(tmp_path):
    arguments = ["occluder", "-o", str(tmp_path), "--size", "16", "--seeds", "2"]
    result = CliRunner().invoke(command, arguments, catch_exceptions=False)
    assert result.exit_code == 0
    written = {path.name for path in tmp_path.iterdir()}
    assert written == {"claims.csv", "occluder.csv", "occluder.png", "report.html"}
    (claim,) = csv.DictReader((tmp_path / "claims.csv").read_text("utf-8-sig").splitlines())
    assert claim["Our figure"] in result.output
    with Image.open(tmp_path / "occluder.png") as picture:
        assert np.asarray(picture).std() > 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "photon"}, "Did you mean 'photons'"),
        ({"size": 4}, "`size` is 4"),
        ({"size": 32.5}, "whole number"),
        ({"seeds": 1}, "`seeds` is 1"),
        ({"seed": -1}, "seed`? is -1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        reproduce(**options)


def test_listing_the_studies_loads_nothing_heavy():
    code = (
        "import sys, nlosvalidation.cli.study;"
        "sys.exit(bool({'numpy', 'matplotlib', 'mitsuba'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
