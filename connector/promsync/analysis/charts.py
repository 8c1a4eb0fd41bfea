"""Charts as images that a page carries within itself. In an image, users' text can only ever be text."""

import base64
import io
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from datetime import date
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from promsync.analysis.findings import ItemFindings
from promsync.analysis.irt import Fit
from promsync.analysis.trends import ScoreTrend, Visit

_BLUE, _ORANGE = "#2a6ea6", "#c8571b"
_ABILITIES = np.linspace(-4, 4, 81)
_ACROSS = 6
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "svg.hashsalt": "promsync",  # The same data then give the same page.
}


def styled() -> AbstractContextManager[None]:
    return matplotlib.rc_context(_STYLE)


def option_shares(items: Sequence[ItemFindings]) -> str:
    figure, axes = _single(0.9 + 0.24 * len(items))
    levels = sorted({level for item in items for level in item.options}, key=float)
    left = np.zeros(len(items))
    for level, colour in zip(levels, _colours(len(levels)), strict=True):
        shares = np.array([100 * item.options.get(level, 0) / max(item.n, 1) for item in items])
        axes.barh(range(len(items)), shares, left=left, color=colour, label=level)
        left += shares
    axes.set_yticks(range(len(items)), [_short(item.item) for item in items])
    axes.set(xlim=(0, 100), ylim=(len(items) - 0.5, -0.5), xlabel="% of answers")
    figure.legend(loc="outside upper center", ncols=11, frameon=False, handlelength=1, columnspacing=0.8)
    return _image(figure)


def information(fit: Fit) -> str:
    figure, axes = _single()
    axes.plot(_ABILITIES, fit.information(_ABILITIES), color=_BLUE)
    axes.set(xlabel="trait level (θ)", ylabel="information", ylim=(0, None))
    return _image(figure)


def category_curves(fit: Fit, names: Sequence[str]) -> str:
    rows = -(-len(names) // _ACROSS)
    figure = Figure(figsize=(11, 1.6 * rows))
    figure.subplots_adjust(0.04, 0.16 / rows, 0.99, 1 - 0.16 / rows, 0.12, 0.5)
    for number, name in enumerate(names):
        axes, curves = figure.add_subplot(rows, _ACROSS, number + 1), fit.curves(fit.items.index(name), _ABILITIES)
        for curve, colour in zip(curves.T, _colours(curves.shape[1]), strict=True):
            axes.plot(_ABILITIES, curve, color=colour)
        axes.set(title=_short(name), ylim=(0, 1), xticks=[-3, 0, 3], yticks=[] if number % _ACROSS else [0, 1])
    return _image(figure)


def distribution(trend: ScoreTrend) -> str:
    figure, axes = _single()
    item = trend.rule.item
    low = min(trend.values) if item.low is None else item.low
    high = max(trend.values) if item.high is None else item.high
    whole = all(value == int(value) for value in trend.values) and high - low <= 40
    edges = np.arange(low - 0.5, high + 1) if whole or low == high else np.linspace(low, high, 11)
    axes.hist(trend.values, bins=edges.tolist(), color=_BLUE, edgecolor="white")
    axes.set(xlabel="score", ylabel="responses")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return _image(figure)


def cohort_change(trend: ScoreTrend) -> str:
    figure, axes = _single()
    means = np.array([stage.level.mean for stage in trend.stages], dtype=float)
    axes.errorbar(
        range(len(means)),
        means,
        [stage.level.margin or 0 for stage in trend.stages],
        color=_BLUE,
        marker="o",
        capsize=3,
    )
    axes.set_xticks(
        range(len(means)), [_short(stage.name) for stage in trend.stages], rotation=90 if len(means) > 4 else 0
    )
    axes.set(ylabel="mean score", xlim=(-0.4, len(means) - 0.6))
    _full_range(axes, trend)
    return _image(figure)


def patient_change(trend: ScoreTrend, visits: Sequence[Visit]) -> str | None:
    points = [
        (v.moment, value) for v in visits if v.date and isinstance(value := v.scores[trend.rule.name].value, float)
    ]
    if not points:
        return None
    figure, axes = _single()
    axes.axhspan(trend.quartiles[0], trend.quartiles[2], color=_BLUE, alpha=0.12, linewidth=0)
    days = [(moment.date() - date(1970, 1, 1)).days for moment, _ in points]  # As Matplotlib counts them.
    axes.plot(days, [value for _, value in points], color=_ORANGE, marker="o", clip_on=False)
    shown = dict(
        list(zip(days, (moment.date().isoformat() for moment, _ in points), strict=True))[:: -(-len(days) // 4)]
    )
    axes.set_xticks(list(shown), list(shown.values()))
    axes.set(ylabel="score", xlim=(days[0] - 20, days[-1] + 20))
    _full_range(axes, trend)
    return _image(figure)


def _full_range(axes: Axes, trend: ScoreTrend) -> None:
    """A cropped axis would make a small change look large."""
    item = trend.rule.item
    if item.low is not None and item.high is not None and item.low < item.high:
        axes.set_ylim(item.low, item.high)


def _single(height: float = 2.4) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.4, height), layout="constrained")
    return figure, figure.add_subplot()


def _colours(count: int) -> list[tuple[float, float, float, float]]:
    return [matplotlib.colormaps["viridis"](share) for share in np.linspace(0.05, 0.9, count)]


def _short(text: str) -> str:
    return text if len(text) <= 24 else text[:23] + "…"


def _image(figure: Figure) -> str:
    drawn = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # About letters that the font lacks.
        figure.savefig(drawn, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(drawn.getvalue()).decode()
