"""The eight criteria of Ionov et al. 2019, and the verdict that follows from them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

from pydantic import Field

from promsync.schema import Section

Verdict = Literal["keep", "review", "drop"]


class Cutoffs(Section):
    """The defaults are the paper's, but for the two sample sizes, which it does not set."""

    sd: float = 1.0
    cv: float = 20
    item_total_r: float = 0.5
    alpha: float = 0.5
    item_rest_r: float = 0.3
    criterion_6: Literal["alpha", "item-rest"] = "alpha"
    discrimination: float = 0.5
    threshold: float = 3
    keep: int = Field(default=5, ge=0, le=8)
    review: int = Field(default=4, ge=0, le=8)
    min_responses: int = Field(default=10, ge=4)
    min_responses_irt: int = Field(default=100, ge=10)

    def describe(self) -> list[str]:
        return [
            f"SD at least {self.sd:g}",
            f"lower 95% limit of the SD above {self.sd:g}",
            f"coefficient of variation above {self.cv:g}%",
            f"its lower 95% limit above {self.cv:g}%",
            f"item-total correlation above {self.item_total_r:g}",
            f"the scale's alpha above {self.alpha:g}"
            if self.criterion_6 == "alpha"
            else f"item-rest correlation above {self.item_rest_r:g}",
            f"discrimination above {self.discrimination:g}",
            f"thresholds in order, from above −{self.threshold:g} to below {self.threshold:g}",
        ]


def judge(
    cutoffs: Cutoffs,
    *,
    sd: float | None,
    sd_low: float | None,
    cv: float | None,
    cv_low: float | None,
    item_total_r: float | None,
    alpha: float | None,
    item_rest_r: float | None,
    discrimination: float | None,
    thresholds: Sequence[float] | None,
) -> list[bool | None]:
    """None for a criterion whose figure could not be computed."""

    def above(value: float | None, cutoff: float) -> bool | None:
        return None if value is None else bool(value > cutoff)

    span = [-cutoffs.threshold, *(thresholds or ()), cutoffs.threshold]
    return [
        None if sd is None else bool(sd >= cutoffs.sd),
        above(sd_low, cutoffs.sd),
        above(cv, cutoffs.cv),
        above(cv_low, cutoffs.cv),
        above(item_total_r, cutoffs.item_total_r),
        above(alpha, cutoffs.alpha) if cutoffs.criterion_6 == "alpha" else above(item_rest_r, cutoffs.item_rest_r),
        above(discrimination, cutoffs.discrimination),
        all(low < high for low, high in pairwise(span)) if thresholds else None,
    ]


def verdict(cutoffs: Cutoffs, criteria: Sequence[bool | None]) -> Verdict | None:
    """An item is dropped only if it would be even with every unknown criterion met."""
    met, unknown = criteria.count(True), criteria.count(None)
    if unknown == len(criteria):
        return None
    return "keep" if met >= cutoffs.keep else "review" if met + unknown >= cutoffs.review else "drop"
