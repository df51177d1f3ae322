"""RMSE against detections, with likelihood and prior told apart: the paper's Figs. 7 and 8."""

import numpy as np
from matplotlib.figure import Figure

from nlossim._support.arrays import Floats
from nlossim.plots import new_figure
from nlosvalidation.reports import panels
from nlosvalidation.reports.blocks import Bullets, Picture, Table
from nlosvalidation.studies.paper.bench import BINOMIAL, Bench, Linear, Method, Variation
from nlosvalidation.studies.paper.findings import Claim, Finding
from nlosvalidation.studies.paper.tuning import with_hindsight
from nlosvalidation.studies.recovery import Scatter
from nlosvalidation.studies.savings import Saving, saving

LEVELS = (17, 34, 69, 138, 275, 550, 1100, 3438)
SHOWN = (17, 69, 275, 1100, 3438)
MATCHED = (34, 69, 138, 275)
# The paper finds this RMSE with FEW detections, and with MANY by the Gaussian method.
PAPER_RMSE, FEW, MANY = 0.05, 69, 1100
NEARLY = 0.75
A_REAL_SAVING = 2.0

OURS, GAUSSIAN, LINEAR, IMPROVED = "Binomial + TV", "Gaussian + TV", "Linear", "Linear, improved"
METHODS: dict[str, Method] = {
    OURS: BINOMIAL,
    GAUSSIAN: Variation("gaussian"),
    LINEAR: Linear("gaussian", clipped=False),
    IMPROVED: Linear("exponential", clipped=True),
}
TRUTH, HIGH_COUNT = "the truth", "a high-count reconstruction"

Errors = dict[str, dict[str, Floats]]
"""By what it is measured against, then by method: RMSE [levels, draws]."""


def _measure(bench: Bench) -> Errors:
    scene = bench.paper
    bench.prepare([scene], [*METHODS.values()], LEVELS)
    references = {
        TRUTH: scene.hidden_wall.reflectivity,
        # A draw of its own, so that it shares no noise with what it judges.
        HIGH_COUNT: bench.estimate(scene, ppp=LEVELS[-1], draw=bench.seeds).image,
    }
    images = {
        name: np.array([bench.images(scene, method, ppp=ppp) for ppp in LEVELS])
        for name, method in METHODS.items()
    }
    return {
        against: {name: np.sqrt(((images[name] - known) ** 2).mean(axis=(2, 3))) for name in images}
        for against, known in references.items()
    }


def _saving(errors: dict[str, Floats], rival: str, level: int) -> Saving:
    return saving(errors[OURS][LEVELS.index(level)], errors[rival], LEVELS, level)


def _curves(errors: Errors) -> Figure:
    figure, axes = new_figure(1, 2, panel=(5.2, 4.0), sharey=True)
    for ax, (against, by_method) in zip(axes, errors.items(), strict=True):
        for (name, values), style in zip(
            by_method.items(), ("o-", "x--", "s-", "^--"), strict=True
        ):
            mean, deviation = values.mean(axis=1), values.std(axis=1, ddof=1)
            ax.errorbar(LEVELS, mean, deviation, fmt=style, markersize=5, capsize=3, label=name)
        ax.axhline(PAPER_RMSE, color="gray", linestyle=":", label=f"The paper's {PAPER_RMSE:g}")
        ax.set(xscale="log", xlabel="detections per point", title=f"Against {against}")
        ax.set_xticks(LEVELS, [f"{level:,}" for level in LEVELS])
        ax.minorticks_off()
    axes[0].set(ylabel="RMSE", ylim=(0, None))
    axes[1].legend()
    return figure


def _gallery(bench: Bench) -> Figure:
    scene = bench.paper
    rows = [
        [
            panels.Panel(scene, bench.estimate(scene, method, ppp=ppp).image, f"{name}: {ppp:,}")
            for ppp in SHOWN
        ]
        for name, method in METHODS.items()
    ]
    return panels.gallery(rows)


def claims(errors: Errors) -> list[Claim]:
    at_few = {one: Scatter.of(errors[one][OURS][LEVELS.index(FEW)]) for one in errors}
    saved = {
        (against, name): _saving(by_method, name, FEW)
        for against, by_method in errors.items()
        for name in (GAUSSIAN, LINEAR, IMPROVED)
    }
    claimed = round(MANY / FEW)
    return [
        Claim(
            f"RMSE stays under {PAPER_RMSE:g} down to {FEW} detections per point",
            f"At {FEW}: {at_few[HIGH_COUNT]:.3f} against {HIGH_COUNT}, as the paper defines it; "
            f"{at_few[TRUTH]:.3f} against {TRUTH}",
            f"It is under {PAPER_RMSE:g} by the paper's definition",
            at_few[HIGH_COUNT].mean < PAPER_RMSE,
        ),
        Claim(
            f"The earlier Gaussian method needs {claimed} times the photons",
            f"To match {FEW} detections, the linear estimate needs {saved[HIGH_COUNT, LINEAR]} "
            f"times as many by the paper's RMSE, and {saved[TRUTH, LINEAR]} by the true one; "
            f"improved, {saved[HIGH_COUNT, IMPROVED]} and {saved[TRUTH, IMPROVED]}",
            f"It needs {NEARLY * claimed:g} times or more by the paper's RMSE",
            saved[HIGH_COUNT, LINEAR].reaches(NEARLY * claimed),
        ),
        Claim(
            "That saving comes mainly from the binomial likelihood",
            f"With TV in both, the Gaussian likelihood needs {saved[HIGH_COUNT, GAUSSIAN]} times "
            f"the photons by the paper's RMSE, and {saved[TRUTH, GAUSSIAN]} by the true one",
            f"The likelihood alone saves {A_REAL_SAVING:g} times or more",
            any(saved[against, GAUSSIAN].reaches(A_REAL_SAVING) for against in errors),
        ),
    ]


def _tables(bench: Bench, errors: Errors) -> list[Table]:
    measured, saved = [], []
    for name in METHODS:
        for index, level in enumerate(LEVELS):
            scatters = (Scatter.of(errors[against][name][index]) for against in errors)
            measured.append([name, level, *(cell for scatter in scatters for cell in scatter)])
    for against, by_method in errors.items():
        for name in (GAUSSIAN, LINEAR, IMPROVED):
            for level in MATCHED:
                one = _saving(by_method, name, level)
                saved.append([against, name, level, one.bound, one.factor, one.stderr])
    tuned = [
        [name, level, *with_hindsight(bench, method, level)]
        for name, method in METHODS.items()
        for level in (FEW, MANY)
    ]
    return [
        Table(
            ["RMSE against", "Method", "To match", "Bound", "Times the photons", "Standard error"],
            saved,
            f"The photons that each method needs to match {OURS} at a given number of detections, "
            "by log-log interpolation of the mean curves. Errors are the jackknife's.",
            "photons-savings",
        ),
        Table(
            ["Method", "Detections", "RMSE, tuned by the counts", "RMSE, tuned by the truth"],
            tuned,
            "What hindsight would add, on the first draw: the best of λ from half to twice the "
            "chosen value, or of the prior's length and spread each from 0.7 to 1.4 times.",
            "photons-tuning",
        ),
        Table(
            ["Method", "Detections", "True RMSE", "True s.d.", "Paper's RMSE", "Paper's s.d."],
            measured,
            "The points of the curves.",
            "photons",
        ),
    ]


def conduct(bench: Bench) -> Finding:
    errors = _measure(bench)
    return Finding(
        "Photon efficiency",
        claims(errors),
        [
            "The paper's method and its baseline differ in both likelihood and prior. Four "
            "methods tell these apart. All see the same counts, and tune themselves from them.",
            Bullets(
                [
                    f"{OURS}: the paper's method.",
                    f"{GAUSSIAN}: the same prior and F ≥ 0, with noise of one variance everywhere.",
                    f"{LINEAR}: that noise, and a Gaussian process with a Gaussian kernel, after "
                    "Thrampoulidis et al., IEEE Trans. Comput. Imaging 4(3), 2018. The prior's "
                    "length and spread maximise the evidence.",
                    f"{IMPROVED}: an exponential kernel, and negative values set to zero.",
                ]
            ),
            "The paper measures RMSE against an image from many counts, which hides whatever "
            f"error the two share. Here that image is {OURS} on a separate draw of "
            f"{LEVELS[-1]:,} detections per point. Its ± and the savings' leave out that draw's "
            "own scatter.",
            Picture.of(
                _curves(errors),
                "After the paper's Fig. 7. Bars are standard deviations over draws.",
                "photons",
            ),
            Picture.of(
                _gallery(bench),
                "After the paper's Fig. 8. Titles give the detections per point.",
                "photons-images",
            ),
            *_tables(bench, errors),
        ],
    )
