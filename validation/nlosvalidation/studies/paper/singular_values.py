"""The spectrum of A with and without the occluder: the paper's Fig. 11."""

from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import svdvals

from nlossim._support.arrays import Floats
from nlossim.forward.matrices import transport_matrix
from nlossim.plots import new_figure
from nlossim.scene import Scene
from nlossim.sensors import detector
from nlosvalidation.reports.blocks import Picture, Table
from nlosvalidation.studies.paper.bench import Bench
from nlosvalidation.studies.paper.findings import Claim, Finding

PAPER_SIDE = 50
SUBSTANTIALLY, RANKS = 10, (10, 20)
_STYLES: dict[str, dict[str, Any]] = {
    "traced": {"linewidth": 3.5, "alpha": 0.45},
    "analytic": {"linestyle": "--"},
}


class _Abridged(Table):
    """Thousands of rows belong in the CSV; the page shows ranks 1, 2, 4, 8 and so on."""

    def html(self) -> str:
        shown = [self.rows[2**power - 1] for power in range(len(self.rows).bit_length())]
        return Table(self.header, shown, self.caption).html()


def spectrum(matrix: Floats) -> Floats:
    return np.asarray(svdvals(np.asarray(matrix, float), overwrite_a=True))


def noise_level(scene: Scene, flux: Floats) -> float:
    """The singular value at which a mode with the pattern's contrast just equals the shot noise.

    White noise of that contrast has the same amplitude in every mode.
    """
    noise = np.sqrt(np.mean(detector.shot_noise(scene, flux) ** 2))
    return float(noise / (scene.acquisition.scale * scene.hidden_wall.reflectivity.std()))


def conduct(bench: Bench) -> Finding:
    side = min(bench.size // 2, PAPER_SIDE)
    shaded = bench.scene({"scan.points": [side, side], "hidden_wall.pixels": [side, side]})
    scenes = {"with": shaded, "without": shaded.replace({"occluders": []})}
    cases = list(product(scenes, _STYLES))
    matrices = [
        transport_matrix(scenes[name], model=model, seed=bench.seed).A for name, model in cases
    ]
    spectra = dict(zip(cases, bench.map(spectrum, matrices), strict=True))
    floor = noise_level(shaded, bench.trace(shaded).flux)
    above = {name: int(np.sum(spectra[name, "traced"] > floor)) for name in scenes}
    ranks = np.arange(1, side**2 + 1)

    figure, (ax,) = new_figure(panel=(7.6, 4.4))
    for (name, model), values in spectra.items():
        colour = "C0" if name == "with" else "C3"
        label = f"{name.capitalize()} the occluder, {model}"
        ax.loglog(ranks, values, color=colour, label=label, **_STYLES[model])
    ax.axhline(floor, color="gray", linestyle=":", label="Shot noise")
    largest = spectra["with", "traced"][0]
    ax.set(xlabel="rank", ylabel="singular value of A", ylim=(1e-10 * largest, 3 * largest))
    ax.legend(loc="center right", bbox_to_anchor=(0.9, 0.4))

    ratios = [spectra["with", "traced"][r - 1] / spectra["without", "traced"][r - 1] for r in RANKS]
    claim = Claim(
        "The occluder raises the singular values of A substantially",
        f"The {RANKS[0]}th is {ratios[0]:,.0f} times as large with it, and the {RANKS[1]}th "
        f"{ratios[1]:,.0f} times; {above['with']} of {side**2:,} stand above shot noise with it, "
        f"{above['without']} without",
        f"Both are at least {SUBSTANTIALLY} times as large",
        min(ratios) >= SUBSTANTIALLY,
    )
    every = _Abridged(
        ["Rank", *(f"{name.capitalize()} the occluder, {model}" for name, model in spectra)],
        list(zip(ranks, *spectra.values(), strict=True)),
        "The CSV has every rank.",
        "singular-values",
    )
    return Finding(
        "Singular values",
        [claim],
        [
            f"A has {side} × {side} scan points and as many pixels. The dotted line is the "
            "singular value at which a mode with the pattern's contrast (its standard deviation) "
            "gives a signal equal to the shot noise, at the paper's dwell.",
            Picture.of(
                figure,
                "After the paper's Fig. 11. Values under about 10⁻⁸ of the largest are the "
                "rounding of single precision.",
                "singular-values",
            ),
            every,
        ],
    )
