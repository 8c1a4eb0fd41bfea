import pytest

from tests.support.cli import EXAMPLES, run, write
from tests.support.data import coded, response


@pytest.fixture
def observe(tmp_path):
    def observe(name, answers, *options, **more):
        path = write(tmp_path / "r.json", response(name, answers, **more))
        return run("score", path, "--format", "fhir", "--validate", *options).lines

    return observe


def test_a_score_follows_the_screening_assessment_profile(observe):
    links = {"encounter": {"reference": "Encounter/e"}, "author": {"reference": "Practitioner/a"}}
    resources = observe("das", {"q3": 4, "q5": 2}, source={"reference": "RelatedPerson/s"}, **links)
    (need,), (absent,), (panel,) = (
        coded(resources, c) for c in ("das-need_for_treatment", "das-illness_awareness", "das")
    )
    assert need["valueQuantity"] == {
        "value": 6,
        "unit": "{score}",
        "system": "http://unitsofmeasure.org",
        "code": "{score}",
    }
    assert (need["status"], need["category"][0]["coding"][0]["code"]) == ("final", "survey")
    assert (need["subject"], need["encounter"]) == ({"reference": "Patient/p1"}, links["encounter"])
    assert (need["performer"], need["effectiveDateTime"]) == ([{"reference": "RelatedPerson/s"}], "2026-03-02")
    assert need["derivedFrom"] == [{"reference": "QuestionnaireResponse/r1"}]
    assert "version 1.0.0" in need["method"]["text"]
    assert all("Assumed: q5" in each["method"]["text"] for each in (need, *coded(resources, "das-total")))
    assert "valueQuantity" not in absent
    assert absent["dataAbsentReason"]["coding"][0]["code"] == "unknown"
    assert len(panel["hasMember"]) == 5
    assert not [key for key in panel if key.startswith("value")]


def test_a_gated_score_is_not_applicable_and_the_warning_is_a_note(observe):
    resources = observe("basis", {f"sym_{letter}": False for letter in "abcdefg"} | {"q1": 3})
    (gated,) = coded(resources, "basis-symptom_attribution")
    assert gated["dataAbsentReason"]["coding"][0]["code"] == "not-applicable"
    assert "ignored" in gated["note"][0]["text"]


def test_responses_with_no_id_do_not_share_identifiers(observe):
    first, second = (observe("voils", {}, id=None, subject={"reference": f"Patient/{n}"})[0] for n in (1, 2))
    assert first["identifier"] != second["identifier"]


def test_no_date_is_invented(observe):
    panel = observe("voils", {"extent_3": 1}, authored=None)[0]
    assert "effectiveDateTime" not in panel
    assert "no date" in panel["note"][0]["text"]


def test_reasons_and_sub_areas_ride_as_components(observe):
    (reasons,) = coded(observe("voils", {"reason_2": 4, "reason_17": 5}), "voils-reasons")
    assert [(c["code"]["coding"][0]["code"], c["valueQuantity"]["value"]) for c in reasons["component"]] == [
        ("voils-reason_2", 4)
    ]
    assert "valueQuantity" not in reasons
    resources = observe("htn-prom", {"phy_2_1": 5, "phy_2_2": 5})
    assert len(resources) == 1 + 5
    (vitality,) = coded(coded(resources, "htn-prom-physical")[0]["component"], "htn-prom-vitality")
    assert vitality["valueQuantity"]["value"] == 100


def test_the_components_layout_is_one_observation(observe):
    (single,) = observe("basis", {"q7": 6, "q3": 2}, "--layout", "components")
    assert [part.get("valueQuantity", {}).get("value") for part in single["component"]] == [2, None, None, 6, 4]


def measurements(observe, **given):
    answers = {key: {"valueDate" if "date" in key else "valueDecimal": value} for key, value in given.items()}
    resources = observe("das", answers, "--measurements")
    return {
        r["code"]["coding"][0]["code"]: r for r in resources if r["code"]["coding"][0]["system"] == "http://loinc.org"
    }


def test_measurements_get_loinc_codes_their_own_dates_and_a_computed_bmi(observe):
    found = measurements(
        observe,
        weight_lb=190,
        weight_date="2026-02-01",
        height_ft=5,
        height_in=9,
        bp_systolic=148,
        bp_diastolic=92,
        glucose_mmol=7.8,
        hba1c=7.4,
    )
    values = {
        code: (r["valueQuantity"]["value"], r["valueQuantity"]["code"])
        for code, r in found.items()
        if "valueQuantity" in r
    }
    # 190 lb is 86.18 kg and 69 in is 1.7526 m.
    assert values == {
        "29463-7": (190, "[lb_av]"),
        "8302-2": (69, "[in_i]"),
        "39156-5": (28.06, "kg/m2"),
        "14771-0": (7.8, "mmol/L"),
        "4548-4": (7.4, "%"),
    }
    assert [(c["code"]["coding"][0]["code"], c["valueQuantity"]["value"]) for c in found["85354-9"]["component"]] == [
        ("8480-6", 148),
        ("8462-4", 92),
    ]
    assert found["29463-7"]["effectiveDateTime"] == "2026-02-01"
    assert "effectiveDateTime" not in found["4548-4"]


def test_weights_that_disagree_give_no_value_and_no_bmi(observe):
    found = measurements(observe, weight_kg=80, weight_lb=80, height_cm=180)
    assert "dataAbsentReason" in found["29463-7"]
    assert "39156-5" not in found


def test_measurements_are_opt_in(observe):
    assert len(observe("das", {"hba1c": {"valueDecimal": 7}})) == 1 + 5


def test_from_redcap_every_reference_resolves_and_identifiers_are_distinct():
    resources = run("score", EXAMPLES / "redcap-export.csv", "--format", "fhir", "--measurements", "--validate").lines
    present = {f"{r['resourceType']}/{r['id']}" for r in resources}
    links = [link["reference"] for r in resources for link in r.get("derivedFrom", []) + r.get("hasMember", [])]
    assert links
    assert set(links) <= present
    assert len({str(r["identifier"]) for r in resources}) == len(present) == len(resources)
