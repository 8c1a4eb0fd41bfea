"""Little's (1988) test that values are missing completely at random. Neither SciPy nor mirt has it."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from promsync.analysis.data import Mask, Matrix

_MAX_ITERATIONS = 500
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Little:
    chi_square: float
    df: int
    p: float


def littles_test(values: Matrix) -> Little | str:
    """The result, or why there is none."""
    gaps = np.isnan(values)
    if not gaps.any():
        return "no answer is missing"
    if (
        len(values) <= values.shape[1] + 1
        or (np.sum(~gaps, axis=0) < 2).any()
        or not np.all(np.nanstd(values, axis=0) > 0)
    ):
        return "there are too few responses for so many items"
    scores = (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)
    masks, pattern_of = np.unique(gaps, axis=0, return_inverse=True)
    counts = np.bincount(pattern_of.ravel())
    estimates = _maximum_likelihood(scores, gaps)
    if estimates is None:
        return "its estimates did not converge, as when two items are the same or answers are few"
    mean, precision = estimates
    sums = np.zeros(masks.shape)
    np.add.at(sums, pattern_of.ravel(), scores - mean)
    # With its gaps set to their expected values, a row's distance is that of its observed part.
    offsets, _ = _expected(sums / counts[:, None], masks, precision)
    chi_square = float(counts @ np.sum(offsets @ precision * offsets, axis=1))
    freedom = int(np.sum(~masks)) - values.shape[1]
    return Little(chi_square, freedom, float(stats.chi2.sf(chi_square, freedom)))


def _maximum_likelihood(scores: Matrix, gaps: Mask) -> tuple[Matrix, Matrix] | None:
    """The mean and inverse covariance of a multivariate normal, by EM."""
    mean, covariance = np.zeros(scores.shape[1]), np.eye(scores.shape[1])
    precision = covariance
    for _ in range(_MAX_ITERATIONS):
        offsets, uncertainty = _expected(scores - mean, gaps, precision)
        shift = offsets.mean(axis=0)
        updated = (offsets.T @ offsets + uncertainty) / len(scores) - np.outer(shift, shift)
        change = max(np.abs(shift).max(), np.abs(updated - covariance).max())
        mean, covariance = mean + shift, updated
        if np.linalg.eigvalsh(covariance)[0] < 1e-4:
            return None
        precision = np.asarray(np.linalg.inv(covariance), dtype=float)
        if change < _TOLERANCE:
            return mean, precision
    return None


def _expected(offsets: Matrix, gaps: Mask, precision: Matrix) -> tuple[Matrix, Matrix]:
    """Rows with each gap at its conditional mean, and the sum of the conditional covariances."""
    filled, uncertainty = np.where(gaps, 0, offsets), np.zeros_like(precision)
    pull, sizes = filled @ precision, gaps.sum(axis=1)
    for size in np.unique(sizes[sizes > 0]):  # Rows with as many gaps are solved together.
        rows = np.flatnonzero(sizes == size)
        columns = np.nonzero(gaps[rows])[1].reshape(len(rows), size)
        block = (columns[:, :, None], columns[:, None, :])
        covariances = np.linalg.inv(precision[block])
        filled[rows[:, None], columns] = -np.einsum("rij,rj->ri", covariances, pull[rows[:, None], columns])
        np.add.at(uncertainty, block, covariances)
    return filled, uncertainty
