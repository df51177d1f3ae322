"""How much each method would gain if the truth could tune it: a check that a contest is fair."""

from dataclasses import replace
from itertools import product

from nlossim.metrics import rmse
from nlosvalidation.studies.paper.bench import Bench, Estimate, Method, Variation, Wanted

_WEIGHT_FACTORS = (0.5, 0.7, 1.4, 2.0)
_PRIOR_FACTORS = (0.7, 1.0, 1.4)


def neighbours(method: Method, chosen: Estimate) -> list[Method]:
    """The same method, with settings around those that the counts chose."""
    if isinstance(method, Variation):
        return [replace(method, weight=factor * chosen.setting) for factor in _WEIGHT_FACTORS]
    assert chosen.spread is not None
    return [
        replace(method, length=longer * chosen.setting, spread=wider * chosen.spread)
        for longer, wider in product(_PRIOR_FACTORS, repeat=2)
        if (longer, wider) != (1, 1)
    ]


def with_hindsight(bench: Bench, method: Method, ppp: float) -> tuple[float, float]:
    """The first draw's RMSE as the counts tuned it, and the least among its neighbours too."""
    scene = bench.paper
    chosen = bench.estimate(scene, method, ppp=ppp)
    others = bench.estimates([Wanted(scene, other, ppp) for other in neighbours(method, chosen)])
    errors = [rmse(one.image, scene.hidden_wall.reflectivity) for one in (chosen, *others)]
    return errors[0], min(errors)
