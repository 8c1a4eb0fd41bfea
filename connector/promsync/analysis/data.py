"""Answers as matrices, one for each scale, with reversed items already turned."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from promsync.instruments.plan import BLANK, Item, Plan, Rule
from promsync.scoring.values import Result

Matrix = NDArray[np.float64]
Mask = NDArray[np.bool_]
# A number with more values than this is no rating scale.
_MAX_LEVELS = 20


@dataclass(frozen=True)
class Column:
    name: str
    label: str
    levels: tuple[float, ...]
    """The values that it can take, after reversal. Empty for a free number."""
    low: float | None
    high: float | None
    reversed: bool = False


@dataclass(frozen=True)
class ScaleData:
    name: str
    columns: tuple[Column, ...]
    values: Matrix
    """A row for each response. NaN where there is no value."""
    inapplicable: Mask
    """Where there is no value because the item does not apply."""
    is_component: bool = False
    notes: tuple[str, ...] = ()


def from_results(plan: Plan, results: Iterable[Result]) -> list[ScaleData]:
    count = len(plan.items)
    values, inapplicable = [], []
    for result in results:
        weights = result.weights[:count]
        skipped = result.disabled | result.response.uncollected
        values.append(np.array(weights, dtype=float))
        inapplicable.append(
            np.array([w is None and (s in skipped or result.answers[s] is not BLANK) for s, w in enumerate(weights)])
        )
    all_values, all_inapplicable = np.reshape(values, (-1, count)), np.reshape(inapplicable, (-1, count)).astype(bool)
    scales = []
    for rule in plan.rules:
        if members := _questions(plan, rule, False):
            slots, turned = list(members), list(members.values())
            columns = [_column(plan.items[slot]) for slot in slots]
            notes = () if rule.scale else ("Its items were read from an expression, so none is known to be reversed.",)
            scales.append(
                _scale(
                    rule.name,
                    columns,
                    turned,
                    all_values[:, slots],
                    all_inapplicable[:, slots],
                    bool(rule.component_of),
                    notes,
                )
            )
    return scales


def from_columns(
    names: Sequence[str],
    values: Sequence[Sequence[float]],
    inapplicable: Sequence[Sequence[bool]],
    scales: Mapping[str, Sequence[str]],
    turned: Sequence[str],
) -> list[ScaleData]:
    """With no instrument, each item is taken to run over the range that the data show for it."""
    matrix, mask = (
        np.reshape(values, (-1, len(names))).astype(float),
        np.reshape(inapplicable, (-1, len(names))).astype(bool),
    )
    columns = {}
    for name, column in zip(names, matrix.T, strict=True):
        seen = column[~np.isnan(column)]
        low, high = (float(seen.min()), float(seen.max())) if seen.size else (None, None)
        columns[name] = Column(
            name, name, _whole_levels(low, high) if np.all(seen == np.round(seen)) else (), low, high
        )
    places = {scale: [names.index(name) for name in members] for scale, members in scales.items()}
    return [
        _scale(
            scale,
            [columns[names[p]] for p in at],
            [names[p] in turned for p in at],
            matrix[:, at],
            mask[:, at],
            False,
            (),
        )
        for scale, at in places.items()
    ]


def _questions(plan: Plan, rule: Rule, turned: bool) -> dict[int, bool]:
    """A score's questions, through any scores that it is built on, and whether each is reversed."""
    members = (
        {m.slot: turned != (m.turn is not None) for m in rule.scale.members}
        if rule.scale
        else dict.fromkeys(rule.reads, turned)
    )
    found: dict[int, bool] = {}
    for slot, flipped in members.items():
        if slot >= len(plan.items):
            found |= _questions(plan, plan.rules[slot - len(plan.items)], flipped)
        elif plan.items[slot].low is not None or plan.items[slot].type in ("integer", "decimal"):
            found[slot] = flipped
    return found


def _column(item: Item) -> Column:
    weights = tuple(sorted({option.weight for option in item.options if option.weight is not None}))
    levels = () if item.repeats else weights or (_whole_levels(item.low, item.high) if item.type == "integer" else ())
    return Column(item.link_id, item.text, levels, item.low, item.high)


def _whole_levels(low: float | None, high: float | None) -> tuple[float, ...]:
    return (
        tuple(range(int(low), int(high) + 1))
        if low is not None and high is not None and high - low < _MAX_LEVELS
        else ()
    )


def _scale(
    name: str,
    columns: list[Column],
    turned: list[bool],
    values: Matrix,
    inapplicable: Mask,
    is_component: bool,
    notes: tuple[str, ...],
) -> ScaleData:
    for place, column in enumerate(columns):
        if turned[place] and column.low is not None and column.high is not None:
            turn = column.low + column.high
            values[:, place] = turn - values[:, place]
            columns[place] = Column(
                column.name,
                column.label,
                tuple(sorted(turn - level for level in column.levels)),
                column.low,
                column.high,
                True,
            )
    return ScaleData(name, tuple(columns), values, inapplicable, is_component, notes)
