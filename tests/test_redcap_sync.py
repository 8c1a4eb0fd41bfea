"""The shapes that a REDCap project can have, read from the stand-in and written back to it."""

import pytest

from tests.support.cli import MRN_SYSTEM, Site, fhir_server, redcap_source, write
from tests.support.data import coded, enrol, form, live, mrn, patient, project, voils
from tests.support.loopback import Reply
from tests.support.redcap import VALIDATION, Redcap, field


def both_ways(tmp_path, redcap, fhir):
    return Site(tmp_path, redcap_source(redcap), [fhir_server(fhir), {"type": "redcap"}])


def test_events_arms_and_instances_each_get_their_own_score(tmp_path, fhir):
    events = {"start_arm_1": ["enrolment", "voils"], "diary_arm_1": ["voils"], "visit_arm_2": ["voils"]}
    metadata = [field("study_id", "enrolment"), *project("voils")[1:]]
    rows = {
        1: ("start_arm_1", "", ""),
        2: ("diary_arm_1", "voils", "1"),
        3: ("diary_arm_1", "voils", "3"),
        4: ("visit_arm_2", "", "1"),
        5: ("visit_arm_2", "", "2"),
    }
    with Redcap(metadata, events=events, repeating=[("diary_arm_1", "voils"), ("visit_arm_2", "")]) as redcap:
        fhir.put(patient(1))
        redcap.save("331-1", {"mrn": mrn(1)}, "start_arm_1")
        for value, key in rows.items():
            redcap.save("331-1", voils(value), *key)
        site = both_ways(tmp_path, redcap, fhir)
        site.sync()
        assert live(fhir) == [("p1", value) for value in rows]
        assert {value: redcap.value("331-1", "voils_extent", *key) for value, key in rows.items()} == {
            v: str(v) for v in rows
        }
        del redcap.records["331-1"][rows[2]]
        redcap.touch("331-1")
        site.sync()
        assert live(fhir) == [("p1", value) for value in (1, 3, 4, 5)]
        assert rows[2] not in redcap.records["331-1"]


def test_only_complete_forms_are_scored_unless_the_job_says_otherwise(site, redcap, fhir):
    enrol(redcap, fhir, 3)
    redcap.save("2", {"voils_complete": 1})
    redcap.save("3", {"voils_complete": 0})
    redcap.save("4", {"mrn": mrn(1)})
    site.sync()
    assert live(fhir) == [("p1", 2)]
    site.job["also_score"] = ["unverified", "incomplete"]
    site.sync()
    assert [o["status"] for o in coded(fhir.all("Observation"), "voils-extent")] == [
        "final",
        "preliminary",
        "preliminary",
    ]
    redcap.save("2", {"voils_complete": 2})
    site.sync()
    assert coded(fhir.all("Observation"), "voils-extent")[1]["status"] == "final"


def test_the_date_is_the_field_else_the_timestamp_in_the_servers_zone_else_none(site, redcap, fhir):
    redcap.surveys = ["voils"]
    enrol(redcap, fhir, 3)
    redcap.save("1", {"voils_timestamp": "2026-07-01 09:30:00"})
    redcap.save("2", {"voils_date": "", "voils_timestamp": "2026-07-01 09:30:00"})
    redcap.save("3", {"voils_date": "", "voils_timestamp": "[not completed]"})
    site.sync()
    panels = coded(fhir.all("Observation"), "voils")
    assert [panel.get("effectiveDateTime") for panel in panels] == ["2026-03-02", "2026-07-01T09:30:00-04:00", None]
    assert "no date" in panels[2]["note"][0]["text"]


def test_missing_data_codes_and_checkboxes(site, redcap, tmp_path):
    redcap.missing_codes = "NASK, Not asked | -999, Refused"
    redcap.fields["felt"] = field("felt", "basis", "checkbox", " | ".join(f"{c.upper()}, {c}" for c in "abcdefgh"))
    write(tmp_path / "m.toml", {"instrument": "basis", "items": {f"sym_{c}": f"felt___{c}" for c in "abcdefgh"}})
    site.job |= {"instruments": ["m.toml"], "sinks": [{"type": "redcap"}]}
    for record, ticks in (("none", {}), ("one", {"felt___c": 1}), ("unasked", {"felt___nask": 1})):
        redcap.save(record, form("basis", {"q1": 8, "q2": "-999", "q7": 2, "weight_kg": "-999"}) | ticks)
    redcap.save("unopened", {"mrn": "x"})
    assert "3 scored." in site.sync().out
    assert [redcap.value(record, "basis_total") for record in redcap.records] == ["2", "5", "5", ""]


@pytest.mark.parametrize(
    ("validation", "expected"),
    [
        ("", "1.67"),
        ("number", "1.67"),
        ("integer", "2"),
        ("number_1dp", "1.7"),
        ("number_2dp_comma_decimal", "1,67"),
        ("number_comma_decimal", "1,67"),
    ],
)
def test_a_score_is_formatted_for_its_fields_validation(site, redcap, fhir, validation, expected):
    redcap.fields["voils_extent"][VALIDATION] = validation
    enrol(redcap, fhir, 1)
    redcap.save("1", {"voils_extent_5": 1})
    site.sync()
    assert redcap.value("1", "voils_extent") == expected


def choices(text):
    return lambda fields: fields["voils_extent_3"].update(select_choices_or_calculations=text)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f["voils_extent"].update(field_type="calc"), "scores.extent: voils_extent is a calculated field"),
        (lambda f: f["voils_extent"].update(field_annotation="@CALCTEXT(1)"), "calculated field"),
        (lambda f: f["voils_extent"].update({VALIDATION: "date_ymd"}), "cannot hold this score"),
        (lambda f: f.pop("voils_extent"), "no field voils_extent"),
        (lambda f: f.pop("voils_extent_3"), "items.extent_3: the project has no field"),
        (lambda f: f.pop("mrn"), "patient.field"),
        (choices("1, a | 2, b | 3, c | 4, d | 5, Does not apply"), 'would be scored as "Strongly agree"'),
        (choices("0, a | 1, b | 2, c | 3, d | 4, e"), "has the code 0 but no choice for 5"),
        (
            choices("5, Strongly disagree | 4, Disagree | 3, Neutral | 2, Agree | 1, Strongly agree"),
            "where the instrument has 1",
        ),
    ],
)
def test_a_project_that_does_not_fit_is_refused_before_any_write(site, redcap, fhir, spoil, message):
    enrol(redcap, fhir, 1)
    spoil(redcap.fields)
    assert message in site.sync(expect=2).err
    assert message in site.run("check", expect=2).out
    assert (fhir.writes, redcap.imports) == (0, [])


def test_labels_may_contradict_their_codes_only_on_request(site, redcap, fhir):
    codes = {str(code): 6 - code for code in range(1, 6)}
    write(
        site.folder / "m.toml",
        {
            "instrument": "voils",
            "items": {"extent_2": {"field": "voils_extent_2", "codes": codes, "ignore_labels": True}},
        },
    )
    site.job["instruments"] = ["m.toml"]
    enrol(redcap, fhir, 1)
    site.sync()
    assert live(fhir) == [("p1", 2.67)]


def test_a_project_may_lack_the_optional_fields(site, redcap, fhir):
    for name in [name for name in redcap.fields if "reason" in name or name in ("voils_date", "voils_extent_1")]:
        del redcap.fields[name]
    enrol(redcap, fhir, 1)
    site.sync()
    assert live(fhir) == [("p1", 2)]


def test_a_score_on_another_form_must_share_its_row(site, redcap, fhir):
    redcap.fields["voils_extent"]["form_name"] = "enrolment"
    enrol(redcap, fhir, 1)
    site.sync()
    assert redcap.value("1", "voils_extent") == "2"
    redcap.repeating = {("", "voils")}
    assert "whose instances are not those of voils" in site.sync(expect=2).err


def test_an_invalid_answer_holds_only_its_own_response(site, redcap, fhir):
    enrol(redcap, fhir, 2)
    redcap.save("1", {"voils_extent_3": 9})
    assert "voils_extent_3 is not an allowed answer; allowed: 1, 2, 3, 4, 5" in site.sync(expect=1).err
    assert live(fhir) == [("p2", 2)]


def test_no_patient_is_ever_guessed(site, redcap, fhir):
    enrol(redcap, fhir, 5)
    fhir.put(patient(1) | {"id": "twin"})
    fhir.put(patient(2, link=[{"type": "replaced-by", "other": {"reference": "Patient/p5"}}]))
    redcap.save("3", {"mrn": ""})
    redcap.save("4", {"mrn": f"x,{MRN_SYSTEM}|{mrn(5)}"})
    site.sync(expect=1)
    assert live(fhir) == [("p5", 2)]
    reasons = site.held()
    assert all(
        part in reasons[record]
        for record, part in (("1", "several"), ("2", "merged"), ("3", "empty"), ("4", "no Patient"))
    )
    assert redcap.value("4", "voils_extent") == "2"


def test_a_merged_duplicate_leads_to_its_survivor_and_a_former_identifier_to_no_one(site, redcap, fhir):
    enrol(redcap, fhir, 2)
    fhir.put(patient(1, link=[{"type": "replaced-by", "other": {"reference": "Patient/p1"}}]) | {"id": "twin"})
    fhir.put(patient(2, identifier=[{"system": MRN_SYSTEM, "value": mrn(2), "use": "old"}]))
    site.sync(expect=1)
    assert live(fhir) == [("p1", 2)]
    assert "former" in site.held()["2"]


def test_a_server_that_ignores_the_patient_search_matches_no_one(site, redcap, fhir):
    enrol(redcap, None, 1)
    anyone = Reply(body={"resourceType": "Bundle", "entry": [{"resource": patient(9)}]})
    fhir.fail(anyone, lambda request: "/Patient" in request.path)
    site.sync(expect=1)
    assert fhir.writes == 0


def test_identifier_only_subjects(site, redcap, fhir):
    enrol(redcap, None, 1)
    site.job["patient"]["subject"] = "identifier"
    site.sync()
    assert fhir.all("Observation")[0]["subject"]["identifier"] == {"system": MRN_SYSTEM, "value": mrn(1)}
    assert not any("/Patient" in request.path for request in fhir.requests)
