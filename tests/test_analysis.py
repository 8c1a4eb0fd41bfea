"""Reference values are from R's psych and ltm, and from Table 1 of Ionov et al. 2019."""

import random
import re
import sys

import numpy as np
import pytest

from promsync.analysis import classical, irt
from promsync.analysis.criteria import Cutoffs, judge
from tests.support.cli import EXAMPLES, reference_data, run, score, write
from tests.support.data import enrol, extent, form, read_csv, response, voils, write_csv
from tests.support.simulation import save, simulate

VISITS = EXAMPLES / "basqid-visits.csv"
SCIENCE = {
    "Comfort": ([3.1199, 0.58839, 0.59584, 0.35209, 0.55175], [1.041, -4.673, -2.536, 1.408]),
    "Work": ([2.7219, 0.80708, 0.66577, 0.33227, 0.56677], [1.226, -2.385, -0.735, 1.849]),
    "Future": ([2.9898, 0.75683, 0.74848, 0.48790, 0.43715], [2.300, -2.280, -0.964, 0.855]),
    "Benefit": ([2.8367, 0.80209, 0.68412, 0.36251, 0.54149], [1.094, -3.060, -0.906, 1.543]),
}
STEPS = [-1.5, -0.5, 0.5, 1.5]


def analyze(*arguments, expect=0):
    return {
        scale["scale"]: scale for scale in run("analyze", *arguments, "--format", "json", expect=expect).json["scales"]
    }


def test_classical_and_irt_figures_match_r():
    (scale,) = analyze(reference_data("psychometrics/science.csv")).values()
    assert (scale["n"], scale["alpha"]) == (392, pytest.approx(0.597724, abs=0.001))
    assert scale["log_likelihood"] == pytest.approx(-1608.869, abs=0.01)
    for item, (published, parameters) in zip(scale["items"], SCIENCE.values(), strict=True):
        figures = [item[key] for key in ("mean", "sd", "item_total_r", "item_rest_r", "alpha_if_dropped")]
        assert figures == pytest.approx(published, abs=0.001)
        assert [item["discrimination"], *item["thresholds"]] == pytest.approx(parameters, abs=0.03)


def test_littles_test_matches_r():
    (scale,) = analyze(reference_data("psychometrics/airquality.csv")).values()
    assert scale["mcar"] == {
        "chi_square": pytest.approx(35.106, abs=0.05),
        "df": 14,
        "p": pytest.approx(0.00142, abs=1e-5),
    }


def test_the_papers_criteria_counts():
    for row in read_csv(reference_data("psychometrics/ionov-2019-table1.csv")):
        figures = {
            key: float(row[key]) for key in ("sd", "sd_low", "cv", "cv_low", "item_total_r", "alpha", "discrimination")
        }
        met = judge(Cutoffs(), **figures, item_rest_r=None, thresholds=[float(row["b_first"]), float(row["b_last"])])
        # For this one item, the paper's own figures give 5 where it prints 4.
        assert met.count(True) == (5 if row["item"] == "SOC_1_2" else int(row["published_criteria_met"]))


def test_95_percent_limits_cover_the_truth_about_that_often():
    generator, hits = np.random.default_rng(1), []
    for _ in range(400):
        # Each item has mean 5 and SD √2; any two correlate 0.5, so four have an alpha of 0.8.
        values = 5 + generator.normal(size=(60, 1)) + generator.normal(size=(60, 4))
        spread, limits = classical.spread([values]), classical.consistency([values]).alpha_limits
        pairs = [
            (spread.mean_limits[:, 0], 5),
            (spread.sd_limits[:, 0], 2**0.5),
            (spread.cv_limits[:, 0], 20 * 2**0.5),
            (limits, 0.8),
        ]
        hits.append([low < truth < high for (low, high), truth in pairs])
    assert np.mean(hits, axis=0) == pytest.approx([0.95] * 4, abs=0.03)


def test_known_parameters_are_recovered_and_planted_items_dropped(tmp_path):
    slopes = [1.0, 1.3, 1.6, 1.9, 2.2, 1.5, 1.2, 1.8, 0.001, 0.2]
    thresholds = [*[STEPS] * 8, [-5500, -4000, -2200, 1200], [-24, -18, -12, -5]]
    path = save(tmp_path / "s.csv", simulate(8000, slopes, thresholds, missing=0.05))
    items = analyze(path)["total"]["items"]
    assert [item["discrimination"] for item in items] == pytest.approx(slopes, abs=0.15)
    assert all(item["thresholds"] == pytest.approx(STEPS, abs=0.2) for item in items[:8])
    assert [item["verdict"] for item in items] == ["keep"] * 8 + ["drop"] * 2


def test_imputation_is_seeded_and_mends_what_complete_cases_get_wrong(tmp_path):
    values = simulate(1500, [2] * 6, [STEPS] * 6)
    truth = values[:, 0].mean()
    values[(values[:, 1] > 3) & (np.arange(1500) % 4 > 0), 0] = np.nan  # Those high on one item skip another.
    path = save(tmp_path / "s.csv", values)
    imputed, complete = analyze(path)["total"], analyze(path, "--missing", "complete")["total"]
    assert imputed["items"][0]["mean"] == pytest.approx(truth, abs=0.06)
    assert complete["items"][0]["mean"] < truth - 0.2
    assert imputed["mcar"]["p"] < 0.001
    assert analyze(path)["total"] == imputed != analyze(path, "--seed", "2")["total"]


def test_not_applicable_is_never_imputed_and_items_are_reversed(tmp_path):
    values, rows = simulate(300, [1.5] * 8, [STEPS] * 8, missing=0.05), []
    for number, row in enumerate(values):
        answers = {f"q{n}": "" if np.isnan(v) else int(v) for n, v in enumerate(row, 1)}
        answers["q4"] = "NA" if number % 2 else 10 - int(np.nan_to_num(row[3], nan=3))
        rows.append({"record_id": number, **form("das", answers)})
    scales = analyze(write_csv(tmp_path / "e.csv", rows))
    item = scales["illness_awareness"]["items"][1]
    assert (item["item"], item["not_applicable"], item["missing_share"], item["reversed"]) == ("q4", 150, 0, True)
    assert item["mean"] == pytest.approx(np.nan_to_num(values[::2, 3], nan=3).mean())
    assert "Unused option (after reversal): 0, 6" in item["notes"][0]
    assert scales["symptom_attribution"]["alpha"] is None
    assert "one-item scale" in " ".join(scales["symptom_attribution"]["notes"])


def test_what_cannot_be_computed_is_said_and_is_no_number(tmp_path, monkeypatch):
    values = simulate(200, [1.5] * 4, [STEPS] * 4)
    few = analyze(save(tmp_path / "s.csv", values[:5]))["total"]
    assert (few["alpha"], few["items"][0]["sd"], few["items"][0]["verdict"]) == (None, None, None)
    assert "Too few responses" in few["notes"][0]
    values[:, 0] = 3
    monkeypatch.setattr(irt, "_MAX_ITERATIONS", 1)
    scale = analyze(save(tmp_path / "s.csv", values))["total"]
    assert "Constant" in scale["items"][0]["notes"][0]
    assert (scale["items"][0]["item_total_r"], scale["items"][1]["discrimination"]) == (None, None)
    assert "did not converge" in scale["notes"][0]


def test_floor_ceiling_and_cutoffs_in_a_plain_table(tmp_path):
    path = save(tmp_path / "s.csv", np.array([[1, 5, 1]] * 2 + [[5, 1, 5]] * 3 + [[2, 3, 3]] * 5))
    scale = analyze(
        path, "--scale", "s=i0,i1", "--reverse", "i1", "--cutoff", "sd=9", "--cutoff", "criterion_6=item-rest"
    )["s"]
    assert (scale["floor_share"], scale["ceiling_share"]) == (0.2, 0.3)
    assert scale["items"][0]["criteria"] == [False, False, True, True, True, True, None, None]
    assert "--cutoff: sdd: unknown key" in run("analyze", path, "--cutoff", "sdd=1", expect=2).err
    run("analyze", path, "--write-kept", tmp_path / "kept.json")
    run("instruments", "check", tmp_path / "kept.json")


@pytest.mark.parametrize("seed", [1, 9, 11])
def test_unrelated_items_get_no_model(tmp_path, seed):
    scale = analyze(save(tmp_path / "s.csv", np.random.default_rng(seed).integers(1, 6, (300, 3))))["total"]
    assert [item["discrimination"] for item in scale["items"]] == [None] * 3
    assert scale["log_likelihood"] is None
    assert any(note.startswith("No graded response model") for note in scale["notes"])


def test_an_item_that_falls_with_the_trait_is_imputed_at_its_own_level(tmp_path):
    values = simulate(1500, [2] * 6, [[0, 0.5, 1, 1.5], *[STEPS] * 5])
    values[:, 0] = 6 - values[:, 0]
    truth = values[:, 0].mean()
    values[::2, 0] = np.nan
    item = analyze(save(tmp_path / "s.csv", values))["total"]["items"][0]
    assert item["discrimination"] == pytest.approx(-2, abs=0.4)
    assert item["mean"] == pytest.approx(truth, abs=0.08)


@pytest.mark.parametrize(("name", "people"), [("subject_id", 20), ("nr", 60)])
def test_a_column_that_numbers_the_people_is_no_item(tmp_path, name, people):
    values = np.column_stack([np.arange(people), simulate(people, [1.5] * 3, [STEPS] * 3)])
    scale = analyze(save(tmp_path / "s.csv", values, [name, *"abc"]))["total"]
    assert [item["item"] for item in scale["items"]] == [*"abc"]


def test_an_instruments_items_need_no_record_id(tmp_path):
    names = [f"basqid_q{number}" for number in range(1, 15)]
    scales = analyze(save(tmp_path / "s.csv", simulate(40, [1.5] * 14, [STEPS] * 14) - 1, names))
    assert (scales["life_satisfaction"]["n"], len(scales["life_satisfaction"]["items"])) == (40, 8)


def test_overrides_are_shown_and_the_kept_items_make_a_new_version(tmp_path):
    overrides = write(tmp_path / "o.csv", "Item;Decision;Reason\nq2;Drop;=overlaps q1\n")
    arguments = ("analyze", VISITS, "--event", "baseline_arm_1", "--overrides", overrides)
    assert (
        "q2: overridden from keep to drop: =overlaps q1" in run(*arguments, "--write-kept", tmp_path / "kept.json").out
    )
    assert "'=overlaps q1" in run(*arguments, "--format", "csv").out
    run("instruments", "check", tmp_path / "kept.json")
    answers = {f"q{number}": 4 for number in range(1, 15)} | {"q2": 0, "q7": 0}
    given = write(tmp_path / "r.json", response("basqid|1.0.0-short", answers))
    assert score(given, "-i", tmp_path / "kept.json")[0]["scores"]["total"] == 100


def stands_alone(page):
    return "<script" not in page and all(
        address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)', page)
    )


def test_the_analysis_page_needs_no_network_and_text_stays_text(tmp_path):
    names = ["<script>alert(1)</script>", "$\\frac{$", "c"]
    run(
        "analyze", save(tmp_path / "s.csv", simulate(200, [1.5] * 3, [STEPS] * 3), names), "--html", tmp_path / "a.html"
    )
    page = (tmp_path / "a.html").read_text("utf-8")
    assert stands_alone(page)
    assert all(text in page for text in ("&lt;script&gt;", "Category curves", "Test information", "Options chosen"))


def test_the_report_shows_change_within_patients_and_why_scores_are_absent(tmp_path):
    visits = [
        ("<b>", "2026-01-05", 2),
        ("<b>", "2026-06-05", 3),
        ("b", "2026-07-05", 4),
        ("b", "2026-02-05", 1),
        ("c", "2026-01-09", 5),
    ]
    resources = [
        response("voils", extent(v), f"r{n}", authored=day, subject={"reference": f"Patient/{who}"})
        for n, (who, day, v) in enumerate(visits)
    ]
    path = write(tmp_path / "r.json", [*resources, response("voils", {"extent_3": 1}, "gap", authored=None)])
    run("report", path, "--patient", "<b>", "--html", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert stands_alone(page)
    # The changes are +1 and +3: their mean is 2, and t(0.975, 1) is 12.71.
    assert all(
        text in page
        for text in ("Patient &lt;b&gt;", "2.00 (-10.71 to 14.71)", "too few items answered: 1", "5 (83.3%)")
    )
    assert "--patient matches no" in run("report", path, "--patient", "nobody", expect=2).err


@pytest.mark.parametrize("dated", [True, False])
def test_events_come_in_the_order_that_patients_meet_them(tmp_path, dated):
    visits = [(0, "month_3", "04", 2)]
    visits += [visit for n in (1, 2) for visit in ((n, "baseline", "01", 5), (n, "month_3", "04", 2))]
    visits += [(n, "baseline", "06", 5) for n in range(3, 9)]
    rows = [
        {"record_id": n, "redcap_event_name": f"{event}_arm_1", **voils(value, date=f"2026-{month}-10" * dated)}
        for n, event, month, value in visits
    ]
    run("report", write_csv(tmp_path / "e.csv", rows), "--html", tmp_path / "r.html")
    assert "-3.00 (-3.00 to -3.00)" in (tmp_path / "r.html").read_text("utf-8")


def test_a_jobs_source_can_be_analysed_without_writing(site, redcap, fhir):
    enrol(redcap, None, 20)
    for record in redcap.records:
        redcap.save(record, voils(random.Random(record).randint(1, 5)))
    (scale,) = site.run("analyze", "--job", "clinic", "--format", "json").json["scales"]
    assert (scale["n"], scale["alpha"]) == (20, pytest.approx(1))
    site.run("report", "--job", "clinic", "--html", site.folder / "r.html")
    assert (fhir.requests, redcap.imports) == ([], [])


@pytest.mark.parametrize("command", ["analyze", "report"])
def test_without_the_extra_it_says_how_to_install_it(monkeypatch, command):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install '.[analysis]'" in run(command, VISITS, expect=2).err
