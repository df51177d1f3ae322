"""The sizes of the model's error and of a Gaussian prior, by maximum evidence.

The data are y = Z b + X w + e. The background's coefficients b have a flat prior, and so has the
screen's mean. The other weights w are independent with one variance, and e is independent between
rows with a variance that is a sum of known spectra. The evidence is the probability of y with b
and w integrated out (MacKay, Neural Computation 4, 1992).
"""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.optimize only when it is needed
from scipy.linalg import cho_solve, cholesky, solve_triangular

from nlossolver.arrays import Array
from nlossolver.photographs.design import Design

# These three are variances, in units of the photograph's mean square. No model is trusted to
# better than a part in 10,000 at each pixel, which also keeps noise-free data well conditioned.
LEAST_ERROR, LEAST_PRIOR, FLAT_PRIOR = 1e-8, 1e-10, 1e4
SCORING_STEPS = 8
BLOCK = 2048


@dataclass(frozen=True)
class Variances:
    """What the evidence chooses."""

    error: Array
    """The weight of each of the design's spectra."""
    prior: float
    """Of a pixel of the screen."""

    def of_rows(self, design: Design) -> Array:
        """The variance of all that the design does not explain."""
        return design.spectra @ self.error + self.prior * design.unmodelled + LEAST_ERROR


@dataclass(frozen=True)
class Posterior:
    """Of the background's coefficients and then the screen's weights, for one or more channels."""

    mean: Array
    """[unknowns, channels]"""
    factor: Array
    """The lower Cholesky factor of the precision, which the channels share."""
    log_evidence: float
    """Up to a constant that depends only on the number of data."""

    def inverse_factor(self) -> Array:
        """M, such that the covariance is MᵀM."""
        return np.asarray(solve_triangular(self.factor, np.eye(len(self.factor)), lower=True))


def normal_equations(design: Design, data: Array, variance: Array) -> tuple[Array, Array]:
    """The Gram matrix of the whitened design, and its product with the whitened data."""
    size = design.background.shape[1] + design.screen.shape[1]
    gram, pull = np.zeros((size, size)), np.zeros((size, data.shape[1]))
    for start in range(0, len(data), BLOCK):
        rows = slice(start, start + BLOCK)
        deviation = np.sqrt(variance[rows, None])
        whitened = np.hstack([design.background[rows], design.screen[rows]]) / deviation
        gram += whitened.T @ whitened
        pull += whitened.T @ (data[rows] / deviation)
    # This stands above the rounding error, so that the matrix has a Cholesky factor.
    np.fill_diagonal(gram, gram.diagonal() * (1 + 1e-12))
    return gram, pull


def condition(design: Design, data: Array, variances: Variances) -> Posterior:
    """The posterior for the data [rows, channels]."""
    variance = variances.of_rows(design)
    precision, pull = normal_equations(design, data, variance)
    prior = np.full(len(pull), variances.prior)
    prior[: design.background.shape[1] + 1] = FLAT_PRIOR
    precision[np.diag_indices(len(prior))] += 1 / prior
    factor = cholesky(precision, lower=True, check_finite=False)
    mean = cho_solve((factor, True), pull, check_finite=False)
    misfit = np.sum(data**2 / variance[:, None]) - np.vdot(pull, mean)
    volume = 2 * np.log(factor.diagonal()).sum() + np.log(prior).sum() + np.log(variance).sum()
    return Posterior(mean, factor, -float(misfit + data.shape[1] * volume) / 2)


def first_guess(design: Design, data: Array) -> Variances:
    """A start that trusts the model: the error is a tenth of what the weakest rows hold."""
    weak = slice(len(data) // 2, None)
    typical = design.spectra[weak].mean(axis=0) + 1e-30
    error = 0.1 * np.mean(data[weak] ** 2) / typical / typical.size
    prior = np.mean(data**2) / np.mean(design.screen**2) / design.screen.shape[1]
    return Variances(error, max(float(prior), LEAST_PRIOR))


def maximise_evidence(design: Design, data: Array, variances: Variances, steps: int) -> Variances:
    """Take `steps` of a fixed-point iteration from `variances`."""
    columns = np.hstack([design.background, design.screen])
    free = slice(design.background.shape[1] + 1, None)
    for _ in range(steps):
        posterior, variance = condition(design, data, variances), variances.of_rows(design)
        inverse = posterior.inverse_factor()
        # The evidence has the same slope in a row's variance as that row's likelihood has when
        # the row is predicted from all the others. The hat matrix's diagonal gives that prediction.
        spare = (1 - np.sum((columns @ inverse.T) ** 2, axis=1) / variance).clip(1e-9, 1)
        squares = np.mean((data - columns @ posterior.mean) ** 2, axis=1) / spare**2
        known = variance / spare - design.spectra @ variances.error
        error = _fit_spectra(design.spectra, squares, known, variances.error)
        freedom = np.sum(1 - np.sum(inverse[:, free] ** 2, axis=0) / variances.prior)
        prior = np.sum(posterior.mean[free] ** 2) / data.shape[1] / max(freedom, 1e-6)
        variances = Variances(error, max(float(prior), LEAST_PRIOR))
    return variances


def _fit_spectra(spectra: Array, squares: Array, known: Array, weights: Array) -> Array:
    """Damped Fisher scoring, for `squares` whose means are `spectra @ weights + known`."""
    for _ in range(SCORING_STEPS):
        expected = spectra @ weights + known
        scaled = spectra / expected[:, None]
        norms = np.linalg.norm(scaled, axis=0) + 1e-300
        best = (
            scipy.optimize.nnls(scaled / norms, (squares - known) / expected, maxiter=1000)[0]
            / norms
        )
        weights = (weights + best) / 2
    return weights
