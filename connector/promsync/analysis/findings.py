"""What an analysis finds. These names are the keys of `analyze --format json`; None is a figure not computed."""

from dataclasses import dataclass, field

from promsync.analysis.criteria import Verdict
from promsync.analysis.irt import Fit
from promsync.analysis.mcar import Little


@dataclass(frozen=True)
class Override:
    verdict: Verdict
    reason: str


@dataclass
class ItemFindings:
    item: str
    label: str
    reversed: bool
    n: int
    missing_share: float | None
    not_applicable: int
    options: dict[str, int]
    mean: float | None = None
    mean_low: float | None = None
    mean_high: float | None = None
    sd: float | None = None
    sd_low: float | None = None
    sd_high: float | None = None
    cv: float | None = None
    cv_low: float | None = None
    cv_high: float | None = None
    item_total_r: float | None = None
    item_rest_r: float | None = None
    alpha_if_dropped: float | None = None
    discrimination: float | None = None
    thresholds: list[float] | None = None
    criteria: list[bool | None] = field(default_factory=lambda: [None] * 8)
    criteria_met: int | None = None
    computed_verdict: Verdict | None = None
    verdict: Verdict | None = None
    override_reason: str | None = None
    decides: bool = False
    """An item can be in several scales. Its verdict in this one is the one that counts."""
    notes: list[str] = field(default_factory=list)


@dataclass
class ScaleFindings:
    scale: str
    n: int
    items: list[ItemFindings]
    alpha: float | None = None
    alpha_low: float | None = None
    alpha_high: float | None = None
    floor_share: float | None = None
    ceiling_share: float | None = None
    missing: str = "none"
    mcar: Little | None = None
    log_likelihood: float | None = None
    notes: list[str] = field(default_factory=list)
    fit: Fit | None = None
    """For the charts, and left out of the JSON."""
