"""The weight of total variation: the paper's Fig. 4."""

from itertools import pairwise

from nlossim.metrics import rmse
from nlossim.plots import new_figure
from nlossolver import total_variation
from nlosvalidation.reports import panels
from nlosvalidation.reports.blocks import Picture, Table
from nlosvalidation.studies.paper.bench import PAPER_WEIGHT, Bench, Variation
from nlosvalidation.studies.paper.findings import Claim, Finding
from nlosvalidation.studies.recovery import Scatter

WEIGHTS = (0.05, 0.1, 0.2, 0.4, PAPER_WEIGHT, 1.5, 5.0)
NEARLY_BEST = 0.1


def conduct(bench: Bench) -> Finding:
    scene = bench.paper
    truth = scene.hidden_wall.reflectivity
    bench.prepare([scene], [Variation(weight=weight) for weight in WEIGHTS])
    images = {weight: bench.images(scene, Variation(weight=weight)) for weight in WEIGHTS}
    errors = {w: Scatter.of(rmse(one, truth) for one in images[w]) for w in WEIGHTS}
    variations = {w: Scatter.of(map(total_variation, images[w])).mean for w in WEIGHTS}
    automatic = bench.images(scene)
    chosen = Scatter.of(bench.estimate(scene, draw=draw).setting for draw in range(bench.seeds))
    chosen_error = Scatter.of(rmse(one, truth) for one in automatic)
    best = min(WEIGHTS, key=lambda weight: errors[weight].mean)

    curve, (ax,) = new_figure(panel=(6.4, 3.6))
    means, deviations = zip(*errors.values(), strict=True)
    ax.errorbar(WEIGHTS, means, deviations, marker="o", capsize=3, label="λ given")
    (error, bar), label = chosen_error, "λ chosen from the counts"
    ax.errorbar(chosen.mean, error, bar, chosen.deviation, fmt="D", capsize=3, label=label)
    ax.axvline(PAPER_WEIGHT, color="gray", linestyle=":", label="The paper's λ")
    ax.set(xscale="log", xlabel="λ", ylabel="RMSE")
    ax.set_xticks(WEIGHTS, [f"{weight:g}" for weight in WEIGHTS])
    ax.legend()
    shown = [panels.Panel(scene, images[weight][0], f"λ = {weight:g}") for weight in WEIGHTS]
    figure = panels.gallery([[panels.truth(scene), *shown[:3]], shown[3:]])

    rows = [["given", weight, *errors[weight], variations[weight]] for weight in WEIGHTS]
    automatic_variation = Scatter.of(map(total_variation, automatic)).mean
    rows.append(["from the counts", chosen.mean, *chosen_error, automatic_variation])
    ends = WEIGHTS[0], WEIGHTS[-1]
    claim = Claim(
        f"A small λ is noisy and a large one flat; {PAPER_WEIGHT:g} is a good choice",
        f"RMSE {errors[PAPER_WEIGHT]:.3f} at {PAPER_WEIGHT:g}; the best is {errors[best].mean:.3f} "
        f"at {best:g}; " + " and ".join(f"{errors[end].mean:.3f} at {end:g}" for end in ends),
        f"TV falls with λ, and {PAPER_WEIGHT:g} is within {NEARLY_BEST:.0%} of the best RMSE",
        all(rough > smooth for rough, smooth in pairwise(variations.values()))
        and errors[PAPER_WEIGHT].mean <= (1 + NEARLY_BEST) * errors[best].mean,
    )
    return Finding(
        "The weight of total variation",
        [claim],
        [
            "λ multiplies the isotropic total variation per pixel, beside a negative "
            f"log-likelihood summed over the scan. The pattern's own TV is "
            f"{total_variation(truth):.0f}.",
            Picture.of(figure, "After the paper's Fig. 4.", "regularisation"),
            Picture.of(curve, "Bars are standard deviations over draws.", "regularisation-rmse"),
            Table(["Choice", "λ", "RMSE", "RMSE s.d.", "TV"], rows, name="regularisation"),
        ],
    )
