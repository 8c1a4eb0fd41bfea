"""Findings and trends in the forms that are printed or saved."""

from collections.abc import Iterator, Sequence
from typing import Any

from promsync.analysis.findings import ItemFindings, ScaleFindings
from promsync.analysis.items import Settings
from promsync.analysis.trends import Cohort
from promsync.pages import render

_SCALE_COLUMNS = ("n", "alpha", "alpha_low", "alpha_high", "floor_share", "ceiling_share", "missing", "notes")
TABLE_HEADER = (
    "item",
    "missing",
    "mean",
    "SD (95%)",
    "CV % (95%)",
    "r total",
    "r rest",
    "alpha if dropped",
    "a",
    "thresholds",
)


def figure(value: float | None, places: int = 2) -> str:
    return "–" if value is None else f"{round(value, places) + 0.0:.{places}f}"


def percent(share: float | None) -> str:
    return "–" if share is None else f"{100 * share:.1f}%"


def with_limits(value: float | None, low: float | None, high: float | None, places: int = 2) -> str:
    return "–" if value is None else f"{figure(value, places)} ({figure(low, places)} to {figure(high, places)})"


def table_row(item: ItemFindings) -> list[str]:
    return [
        item.item + " (reversed)" * item.reversed,
        percent(item.missing_share),
        figure(item.mean),
        with_limits(item.sd, item.sd_low, item.sd_high),
        with_limits(item.cv, item.cv_low, item.cv_high, 0),
        *map(figure, (item.item_total_r, item.item_rest_r, item.alpha_if_dropped, item.discrimination)),
        " ".join(map(figure, item.thresholds or ())) or "–",
    ]


def scale_facts(scale: ScaleFindings) -> dict[str, str]:
    little = scale.mcar
    return {
        "n": str(scale.n),
        "alpha (95%)": with_limits(scale.alpha, scale.alpha_low, scale.alpha_high, 3),
        "floor": percent(scale.floor_share),
        "ceiling": percent(scale.ceiling_share),
        "missing answers": scale.missing,
        **({"Little's test": f"χ² {little.chi_square:.2f}, df {little.df}, p {little.p:.3g}"} if little else {}),
    }


def notes(scale: ScaleFindings) -> list[str]:
    own = [f"{item.item}: {note}" for item in scale.items for note in item.notes]
    overrides = [
        f"{item.item}: overridden from {item.computed_verdict or 'no verdict'} to {item.verdict}: "
        f"{item.override_reason}"
        for item in scale.items
        if item.override_reason
    ]
    return [*scale.notes, *own, *overrides]


def as_json(title: str, findings: Sequence[ScaleFindings], settings: Settings) -> dict[str, Any]:
    scales = [{key: value for key, value in vars(scale).items() if key != "fit"} for scale in findings]
    return {
        "instrument": title,
        "scales": scales,
        "cutoffs": settings.cutoffs.model_dump(),
        "criteria": settings.cutoffs.describe(),
    }


def as_rows(findings: Sequence[ScaleFindings]) -> Iterator[dict[str, Any]]:
    """A row for each item of each scale."""
    for scale in findings:
        for item in scale.items:
            row = {
                "scale": scale.scale,
                **{key: value for key, value in vars(item).items() if key not in ("options", "criteria")},
            }
            row |= {
                "thresholds": " ".join(figure(step, 4) for step in item.thresholds or ()),
                "notes": " ".join(item.notes),
            }
            row |= {f"criterion_{number}": met for number, met in enumerate(item.criteria, 1)}
            row |= {f"scale_{key}": getattr(scale, key) for key in _SCALE_COLUMNS} | {
                "scale_notes": " ".join(scale.notes)
            }
            yield row | {f"scale_mcar_{key}": getattr(scale.mcar, key, None) for key in ("chi_square", "df", "p")}


def analysis_page(title: str, findings: Sequence[ScaleFindings], settings: Settings) -> str:
    from promsync.analysis import charts

    with charts.styled():
        helpers = {"table_row": table_row, "scale_facts": scale_facts, "notes": notes, "charts": charts}
        return render(
            "analysis.html", title=title, findings=findings, cutoffs=settings.cutoffs, header=TABLE_HEADER, **helpers
        )


def report_page(title: str, cohorts: Sequence[Cohort], patient: str | None) -> str:
    from promsync.analysis import charts

    with charts.styled():
        return render(
            "report.html", title=title, cohorts=cohorts, patient=patient, charts=charts, figure=figure, percent=percent
        )
