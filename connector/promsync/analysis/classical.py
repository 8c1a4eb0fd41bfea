"""Classical test theory, pooled over imputed data sets by Rubin's rules.

Limits use the usual complete-data formulas, at the sample size that the imputed data are worth.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mirt import averageMI
from scipy import stats

from promsync.analysis.data import Matrix

_TAILS = np.array([[0.975], [0.025]])
_ALMOST_ONE = 1 - 1e-12


@dataclass(frozen=True)
class Spread:
    """By item. Limits have a row for the lower and a row for the upper."""

    mean: Matrix
    mean_limits: Matrix
    sd: Matrix
    sd_limits: Matrix
    cv: Matrix
    cv_limits: Matrix


@dataclass(frozen=True)
class Consistency:
    alpha: float
    alpha_limits: Matrix
    item_total: Matrix
    item_rest: Matrix
    alpha_if_dropped: Matrix


def spread(sets: Sequence[Matrix]) -> Spread:
    counts = np.sum(~np.isnan(sets[0]), axis=0)
    sds = [np.nanstd(values, axis=0, ddof=1) for values in sets]
    mean, mean_worth = _pool([np.nanmean(values, axis=0) for values in sets], [sd**2 / counts for sd in sds])
    log_sd, sd_worth = _pool([np.log(sd) for sd in sds], [0.5 / (counts - 1)] * len(sets))
    sd, freedom = np.exp(log_sd), np.maximum(counts * sd_worth - 1, 1)
    margin = stats.t.ppf(0.975, np.maximum(counts * mean_worth - 1, 1)) * sd / np.sqrt(counts * mean_worth)
    chi2 = stats.chi2.ppf(_TAILS, freedom)
    # A coefficient of variation means nothing unless the values are amounts above a true zero.
    cv = np.where(np.nanmin(sets[0], axis=0) >= 0, sd / mean, np.nan)
    cv_limits = cv / np.sqrt(((chi2 + 2) / (freedom + 1) - 1) * cv**2 + chi2 / freedom)  # Vangel 1996
    return Spread(
        mean, np.array([mean - margin, mean + margin]), sd, sd * np.sqrt(freedom / chi2), 100 * cv, 100 * cv_limits
    )


def consistency(sets: Sequence[Matrix]) -> Consistency:
    """The sets must have no gaps."""
    people, items = sets[0].shape
    each = [_one_set(values) for values in sets]
    variance = np.array([2 * items / ((items - 1) * (people - 2))])  # Bonett 2002
    log_rest, worth = _pool([np.log(1 - np.minimum(one[0], _ALMOST_ONE)) for one in each], [variance] * len(sets))
    alpha, freedom = float(1 - np.exp(log_rest[0])), max(people * float(worth[0]) - 1, 1)
    limits = 1 - (1 - alpha) * stats.f.ppf(_TAILS[:, 0], freedom, freedom * (items - 1))  # Feldt 1965

    def correlation(place: int) -> Matrix:
        fisher = [np.arctanh(np.clip(one[place], -_ALMOST_ONE, _ALMOST_ONE)) for one in each]
        return np.asarray(np.tanh(np.mean(fisher, axis=0)))

    return Consistency(alpha, limits, correlation(1), correlation(2), np.mean([one[3] for one in each], axis=0))


def _one_set(values: Matrix) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    items = values.shape[1]
    centred = values - values.mean(axis=0)
    total = centred.sum(axis=1)
    own, shared, whole = (centred**2).sum(axis=0), centred.T @ total, total @ total
    rest = whole - 2 * shared + own
    alpha = items / (items - 1) * (1 - own.sum() / whole)
    dropped = (items - 1) / (items - 2) * (1 - (own.sum() - own) / rest) if items > 2 else np.full(items, np.nan)
    return np.array([alpha]), shared / np.sqrt(own * whole), (shared - own) / np.sqrt(own * rest), dropped


def _pool(estimates: Sequence[Matrix], variances: Sequence[Matrix]) -> tuple[Matrix, Matrix]:
    """The pooled estimate, and the share of a complete sample's information that it has."""
    if len(estimates) == 1 or not np.all(np.isfinite(estimates)):
        return np.mean(estimates, axis=0), np.ones_like(estimates[0])
    pooled = averageMI(list(estimates), variances=list(variances))
    return np.asarray(pooled.estimate), np.asarray(pooled.within_variance) / np.asarray(pooled.total_variance)
