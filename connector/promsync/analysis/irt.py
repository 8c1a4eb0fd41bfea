"""The graded response model, fitted by mirt, and answers imputed from it."""

import warnings
from dataclasses import dataclass
from typing import Any

import mirt
import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special, stats

from promsync.analysis.data import Mask, Matrix

_QUADRATURE_POINTS = 61
_POINTS, _PRIOR = special.roots_hermitenorm(_QUADRATURE_POINTS)
_PRIOR = _PRIOR / _PRIOR.sum()
_MAX_ITERATIONS = 500
# mirt searches only within these. An estimate on the edge is no estimate: the best value lies beyond it.
LOWEST_DISCRIMINATION, HIGHEST_DISCRIMINATION, _WIDEST_THRESHOLD = 0.101, 4.999, 5.999
_FLATTEST = 0.01
_UNCONVERGED = "the fit did not converge"


@dataclass(frozen=True)
class Fit:
    items: list[str]
    discrimination: list[float]
    thresholds: list[list[float]]
    levels: list[Matrix]
    """The values that each item was seen to take. There is a threshold between each two."""
    log_likelihood: float
    model: Any

    def curves(self, item: int, abilities: Matrix) -> Matrix:
        return np.asarray(self.model.probability(abilities[:, None], item))[:, : len(self.levels[item])]

    def information(self, abilities: Matrix) -> Matrix:
        return np.asarray(self.model.information(abilities[:, None]))


def fit(items: list[str], values: Matrix) -> Fit | str:
    """By marginal maximum likelihood on the answers given; or why there is no model."""
    levels = [np.unique(column[~np.isnan(column)]) for column in values.T]
    categories = _categories(values, levels)
    with warnings.catch_warnings(action="ignore"):
        result = mirt.fit_mirt(
            categories,
            model="GRM",
            n_categories=[len(each) for each in levels],
            n_quadpts=_QUADRATURE_POINTS,
            max_iter=_MAX_ITERATIONS,
            tol=1e-5,
            accelerate="squarem",
            compute_standard_errors=False,
        )
    if not result.converged or not np.isfinite(result.log_likelihood):
        return _UNCONVERGED
    model, log_likelihood = result.model, float(result.log_likelihood)
    slopes, steps = model.parameters["discrimination"].copy(), model.parameters["thresholds"].copy()
    cramped = np.flatnonzero((slopes < LOWEST_DISCRIMINATION) | (np.abs(steps) > _WIDEST_THRESHOLD).any(axis=1))
    if cramped.size:
        evidence = [_evidence(model, item, given) for item, given in enumerate(categories.T)]
        joint = np.log(_PRIOR) + np.sum(evidence, axis=0)
        for item in cramped.tolist():
            joint -= evidence[item]
            freed = _refit_alone(categories[:, item], special.softmax(joint, axis=1))
            if freed is None:
                return _UNCONVERGED
            # mirt cannot hold a falling item. It stands in the model as a flat one, with its own answer shares.
            cuts = freed[1:] if freed[0] >= _FLATTEST else _flat_cuts(categories[:, item])
            slopes[item], steps[item, : len(cuts)] = freed[0], cuts / max(freed[0], _FLATTEST)
            model.set_parameters(discrimination=np.maximum(slopes, _FLATTEST), thresholds=steps)
            joint += _evidence(model, item, categories[:, item])
        log_likelihood = float(np.sum(special.logsumexp(joint, axis=1)))
    if 2 * (log_likelihood - _unrelated_likelihood(categories)) < stats.chi2.isf(0.05, len(items)):
        return "the items are no more related than by chance, so they show no common trait"
    thresholds = [row[: len(each) - 1].tolist() for row, each in zip(steps, levels, strict=True)]
    return Fit(items, slopes.tolist(), thresholds, levels, log_likelihood, model)


def _unrelated_likelihood(categories: NDArray[np.int_]) -> float:
    counts = [np.bincount(given[given >= 0]) for given in categories.T]
    return float(sum(np.sum(special.xlogy(each, each / each.sum())) for each in counts))


def _flat_cuts(given: NDArray[np.int_]) -> Matrix:
    counts = np.bincount(given[given >= 0])
    return np.asarray(special.logit(np.cumsum(counts)[:-1] / counts.sum()))


def _evidence(model: Any, item: int, given: NDArray[np.int_]) -> Matrix:
    """For each person and each point of the trait, the log-probability of their answer to one item."""
    chances = np.log(np.maximum(model.probability(_POINTS[:, None], item), 1e-300))
    return np.where(given[:, None] >= 0, chances.T[given], 0)


def _refit_alone(given: NDArray[np.int_], posterior: Matrix) -> Matrix | None:
    """An item's slope and cut points with no bounds, given what the other items say of each person.

    A weak, skewed item needs thresholds far out. Held within mirt's bounds, its slope is pushed up instead,
    and an item of pure noise can pass for a discriminating one.
    """
    posterior, given = posterior[given >= 0], given[given >= 0]

    def cuts(free: Matrix) -> Matrix:
        return np.cumsum([free[1], *np.exp(free[2:])])

    def loss(free: Matrix) -> float:
        below = special.expit(np.array([-np.inf, *cuts(free), np.inf])[:, None] - free[0] * _POINTS)
        return -float(np.mean(np.log(np.sum(np.diff(below, axis=0)[given] * posterior, axis=1) + 1e-300)))

    start = _flat_cuts(given)
    found = optimize.minimize(loss, [0.3, start[0], *np.log(np.diff(start))], method="L-BFGS-B", tol=1e-11)
    return np.array([found.x[0], *cuts(found.x)]) if np.abs(found.jac).max() < 1e-3 else None


def impute(fitted: Fit, values: Matrix, wanted: Mask, count: int, seed: int) -> list[Matrix]:
    """Copies of the data with a draw from the model in each `wanted` cell, and only there."""
    draws = mirt.impute_responses(
        _categories(values, fitted.levels),
        method="multiple",
        model=fitted.model,
        n_imputations=count,
        seed=seed,
        n_quadpts=_QUADRATURE_POINTS,
    )
    filled = (
        np.column_stack([each[column] for each, column in zip(fitted.levels, draw.T, strict=True)]) for draw in draws
    )
    return [np.where(wanted, each, values) for each in filled]


def _categories(values: Matrix, levels: list[Matrix]) -> NDArray[np.int_]:
    ranks = np.column_stack([np.searchsorted(each, column) for each, column in zip(levels, values.T, strict=True)])
    return np.where(np.isnan(values), -1, ranks)
