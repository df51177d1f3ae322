"""ADMM's two splits, z = D x for the prior and w = x for the bounds. None of this needs A."""

from dataclasses import dataclass, replace

import numpy as np

from nlossolver.arrays import Array
from nlossolver.priors.base import Prior

# It sets the speed but not the minimiser; validation/benchmarks/tuning.py varies it.
RELAXATION = 1.8


@dataclass(frozen=True)
class Split:
    """A copy of D x or of x. No array is ever written to, so it can be kept and shared."""

    value: Array
    """z or w."""
    point: Array
    """The value plus its scaled dual, u or v. The value is its projection."""
    penalty: float = 0.0
    """ρ or μ."""

    @property
    def dual(self) -> Array:
        return self.point - self.value

    def target(self) -> Array:
        """Where the penalty draws D x or x: the value less the dual."""
        target = self.value - self.point
        target += self.value
        return target

    def relaxed(self, original: Array) -> Array:
        """The next point, given D x or x."""
        point = original - self.value
        point *= RELAXATION
        point += self.point
        return point

    def with_penalty(self, penalty: float) -> "Split":
        """The same multiplier, at another penalty."""
        share = self.penalty / penalty if penalty > 0 else 1.0
        return replace(self, point=self.value + share * self.dual, penalty=penalty)


@dataclass(frozen=True)
class Splits:
    """The penalties ρ/2 ‖D x − z + u‖² + μ/2 ‖x − w + v‖², for a prior at a `weight`."""

    prior: Prior
    upper: float
    field: Split
    image: Split
    weight: float = 0.0

    def updated(self, x: Array) -> "Splits":
        """After one proximal step of each split toward `x`."""
        a, b = self.field.relaxed(self.prior.transform(x)), self.image.relaxed(x)
        rho, mu = self.field.penalty, self.image.penalty
        # A user's prox may work in place.
        z = self.prior.prox(a.copy(), self.weight / rho) if self.weight > 0 else a
        w = b.clip(0, self.upper)
        return Splits(self.prior, self.upper, Split(z, a, rho), Split(w, b, mu), self.weight)

    def pull(self) -> Array:
        """The penalties' gradient is `hessian_times(x)` less this."""
        return self.gathered(self.field.target(), self.image.target())

    def hessian_times(self, x: Array) -> Array:
        return self.gathered(self.prior.transform(x), x)

    def gathered(self, field: Array, image: Array) -> Array:
        """ρ Dᵀ `field` + μ `image`."""
        total = self.image.penalty * image
        total += self.field.penalty * self.prior.adjoint(field)
        return total

    def curvature(self, direction: Array) -> float:
        of_field = self.field.penalty * square(self.prior.transform(direction))
        return of_field + self.image.penalty * square(direction)


def square(values: Array) -> float:
    return float(np.vdot(values, values))
