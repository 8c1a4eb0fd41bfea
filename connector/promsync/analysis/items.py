"""The item-selection method, scale by scale. What cannot be computed is said in a note, never given as a number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from promsync.analysis import classical, irt
from promsync.analysis.criteria import Cutoffs, judge, verdict
from promsync.analysis.data import Column, Mask, Matrix, ScaleData
from promsync.analysis.findings import ItemFindings, Override, ScaleFindings
from promsync.analysis.mcar import littles_test
from promsync.scoring.values import number_text


@dataclass(frozen=True)
class Settings:
    cutoffs: Cutoffs
    impute: bool = True
    imputations: int = 20
    seed: int = 1


def analyze(scales: Sequence[ScaleData], settings: Settings, overrides: Mapping[str, Override]) -> list[ScaleFindings]:
    with np.errstate(all="ignore"):
        findings = [_analyze_scale(scale, settings) for scale in scales]
    undecided = {column.name for scale in scales for column in scale.columns}
    # An item is judged in its narrowest scale that has other items, and in a sub-area only as a last resort.
    ranked = sorted(
        zip(scales, findings, strict=True),
        key=lambda pair: (pair[0].is_component, len(pair[0].columns) == 1, len(pair[0].columns)),
    )
    for item in (item for _, found in ranked for item in found.items):
        item.decides = item.item in undecided
        undecided.discard(item.item)
        override = overrides.get(item.item)
        item.verdict, item.override_reason = (
            (override.verdict, override.reason) if override else (item.computed_verdict, None)
        )
    return findings


def _analyze_scale(data: ScaleData, settings: Settings) -> ScaleFindings:
    items = [_count(column, data.values[:, p], data.inapplicable[:, p]) for p, column in enumerate(data.columns)]
    missing = np.isnan(data.values) & ~data.inapplicable
    # Someone who answered none of a scale skipped it, and is not imputed into it.
    took_part = ~np.isnan(data.values).all(axis=1)
    found = ScaleFindings(data.name, int(took_part.sum()), items, notes=list(data.notes))
    least = settings.cutoffs.min_responses
    if found.n < least:
        found.notes.append(f"Too few responses: there are {found.n}, and at least {least} are needed.")
        return found
    _floor_and_ceiling(found, data)
    usable = [p for p, item in enumerate(items) if _is_usable(item, data.values[:, p], least)]
    if not usable:
        return found
    chosen, cells = [items[p] for p in usable], np.ix_(np.flatnonzero(took_part), np.array(usable))
    values, missing, inapplicable = data.values[cells], missing[cells], data.inapplicable[cells]
    little = littles_test(values[~inapplicable.any(axis=1) & ~np.isnan(values).all(axis=1)])
    if not isinstance(little, str):
        found.mcar = little
    elif missing.any():
        found.notes.append(f"Little's test was not made: {little}.")
    if missing.any() and not settings.impute:
        values, missing = _complete_cases(found, values, missing)
    _fit_model(found, chosen, values, all(data.columns[p].levels for p in usable), settings.cutoffs)
    if missing.any() and found.fit:
        found.missing = f"{settings.imputations} imputations, seed {settings.seed}"
        sets = irt.impute(found.fit, values, missing, settings.imputations, settings.seed)
    elif missing.any():
        found.notes.append("Without a fitted model nothing can be imputed, so complete cases were used.")
        sets = [_complete_cases(found, values, missing)[0]]
    else:
        sets = [values]
    if (np.sum(~np.isnan(sets[0]), axis=0) < least).any():
        found.notes.append(f"Too few complete responses: at least {least} are needed.")
        return found
    _describe(chosen, sets)
    _correlate(found, chosen, sets, least)
    for place, item in enumerate(chosen):
        _judge(item, found, place, settings.cutoffs)
    return found


def _complete_cases(found: ScaleFindings, values: Matrix, missing: Mask) -> tuple[Matrix, Mask]:
    complete = ~missing.any(axis=1)
    found.missing, found.n = "complete cases", int(complete.sum())
    return values[complete], missing[complete]


def _count(column: Column, values: Matrix, inapplicable: Mask) -> ItemFindings:
    answered, asked = int(np.sum(~np.isnan(values))), int(np.sum(~inapplicable))
    options = {number_text(level): int(np.sum(np.isclose(values, level))) for level in column.levels}
    share = 1 - answered / asked if asked else None
    return ItemFindings(column.name, column.label, column.reversed, answered, share, len(values) - asked, options)


def _is_usable(item: ItemFindings, values: Matrix, least: int) -> bool:
    if item.n < least:
        item.notes.append(f"Too few answers ({item.n}), so it is left out of the scale's figures.")
        return False
    if np.nanmin(values) == np.nanmax(values):
        item.notes.append("Constant: everyone gave the same answer, so it is left out of the scale's figures.")
        item.computed_verdict = "drop"
        return False
    if unused := [level for level, count in item.options.items() if not count]:
        item.notes.append(
            f"Unused option{' (after reversal)' * item.reversed}: {', '.join(unused)}. It has no threshold."
        )
    return True


def _floor_and_ceiling(found: ScaleFindings, data: ScaleData) -> None:
    """Among those who answered every item that applies to them."""
    gaps = np.isnan(data.values)
    rows = data.values[~(gaps & ~data.inapplicable).any(axis=1) & ~gaps.all(axis=1)]
    ends = np.array([[column.low, column.high] for column in data.columns], dtype=float)
    if len(rows) and not np.isnan(ends).any():
        shares = [float(np.mean((np.isclose(rows, end) | np.isnan(rows)).all(axis=1))) for end in ends.T]
        found.floor_share, found.ceiling_share = shares


def _fit_model(
    found: ScaleFindings, items: list[ItemFindings], values: Matrix, ordinal: bool, cutoffs: Cutoffs
) -> None:
    if len(items) < 3:
        reason = "it needs at least three items"
    elif not ordinal:
        reason = "some items are free numbers rather than ratings"
    elif len(values) < cutoffs.min_responses_irt:
        reason = f"there are too few responses ({len(values)}, where it needs {cutoffs.min_responses_irt})"
    elif not np.all(np.nanstd(values, axis=0) > 0):
        reason = "an item is constant among the complete cases"
    elif isinstance(fitted := irt.fit([item.item for item in items], values), str):
        reason = fitted
    else:
        found.fit, found.log_likelihood = fitted, fitted.log_likelihood
        return
    found.notes.append(f"No graded response model: {reason}.")


def _describe(items: list[ItemFindings], sets: list[Matrix]) -> None:
    spread = classical.spread(sets)
    for place, item in enumerate(items):
        item.mean, item.mean_low, item.mean_high = map(_finite, (spread.mean[place], *spread.mean_limits[:, place]))
        item.sd, item.sd_low, item.sd_high = map(_finite, (spread.sd[place], *spread.sd_limits[:, place]))
        item.cv, item.cv_low, item.cv_high = map(_finite, (spread.cv[place], *spread.cv_limits[:, place]))
        if item.cv is None:
            item.notes.append("It has no coefficient of variation, since its values do not start from zero or above.")


def _correlate(found: ScaleFindings, items: list[ItemFindings], sets: list[Matrix], least: int) -> None:
    whole = ~np.isnan(sets[0]).any(axis=1)
    if len(items) == 1:
        found.notes.append("A one-item scale has no alpha and no correlations.")
    elif whole.sum() < least:
        found.notes.append("Too few responses have every item applicable, so there is no alpha.")
    else:
        if not whole.all():
            found.notes.append(
                f"Alpha and correlations leave out {np.sum(~whole)} responses to which an item does not apply."
            )
        joint = classical.consistency([values[whole] for values in sets])
        found.alpha, found.alpha_low, found.alpha_high = map(_finite, (joint.alpha, *joint.alpha_limits))
        for place, item in enumerate(items):
            item.item_total_r, item.item_rest_r = _finite(joint.item_total[place]), _finite(joint.item_rest[place])
            item.alpha_if_dropped = _finite(joint.alpha_if_dropped[place])
            if item.item_rest_r is not None and item.item_rest_r < -0.1:
                item.notes.append("It runs against the other items; it may need reversing.")


def _judge(item: ItemFindings, found: ScaleFindings, place: int, cutoffs: Cutoffs) -> None:
    slope, steps = (found.fit.discrimination[place], found.fit.thresholds[place]) if found.fit else (None, None)
    if slope is not None and abs(slope) > irt.HIGHEST_DISCRIMINATION:
        item.notes.append("Its discrimination is too steep to estimate, as when it nearly repeats another item.")
    elif slope is not None and slope < irt.LOWEST_DISCRIMINATION:
        item.discrimination = slope
        item.notes.append("It does not rise with the trait, so it has no thresholds.")
    else:
        item.discrimination, item.thresholds = slope, steps
    item.criteria = judge(
        cutoffs,
        sd=item.sd,
        sd_low=item.sd_low,
        cv=item.cv,
        cv_low=item.cv_low,
        item_total_r=item.item_total_r,
        alpha=found.alpha,
        item_rest_r=item.item_rest_r,
        discrimination=slope,
        thresholds=steps,
    )
    if slope is not None and slope < irt.LOWEST_DISCRIMINATION:
        item.criteria[-1] = False
    item.criteria_met, item.computed_verdict = item.criteria.count(True), verdict(cutoffs, item.criteria)


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
