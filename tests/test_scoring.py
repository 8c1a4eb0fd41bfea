"""Every expected value is worked out from the published rule, by hand or in tests/support/reference.py."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import promsync
from tests.support import reference
from tests.support.cli import run, score, write
from tests.support.data import response

INSTRUMENTS = {name: promsync.load_instrument(name) for name in reference.NAMES}
NO_SYMPTOMS = {f"sym_{letter}": False for letter in "abcdefg"}


def numbered(*values, prefix="q"):
    return {f"{prefix}{number}": value for number, value in enumerate(values, 1) if value is not None}


def scored(name, answers):
    return INSTRUMENTS[name].score(answers)


@pytest.mark.parametrize("name", reference.NAMES)
@settings(max_examples=200)
@given(random=st.randoms(use_true_random=True))
def test_the_engine_agrees_with_exact_arithmetic(name, random):
    answers = reference.random_answers(name, random)
    result, expected = scored(name, response(name, answers)), reference.scores(name, answers)
    assert {key: result.scores[key] for key in expected} == expected
    assert result.absent.keys() == {key for key, value in result.scores.items() if value is None}


def test_the_basis_manuals_example():
    assert scored("basis", {"q1": 8, "q2": 2}).scores["symptom_attribution"] == 8


def test_the_total_is_built_on_unrounded_categories_and_rounds_half_up():
    # (22/3 + 8.5 + 20/3 + 6) / 4 is exactly 7.125.
    assert scored("basis", numbered(9, 2, 7, 7, 3, 3, 6, 8, 6)).scores["total"] == 7.13


@pytest.mark.parametrize(
    ("checklist", "expected"),
    [
        (NO_SYMPTOMS, None),
        (NO_SYMPTOMS | {"sym_h": False}, None),
        (NO_SYMPTOMS | {"sym_h": True}, 8),
        (NO_SYMPTOMS | {"sym_c": True}, 8),
        (NO_SYMPTOMS | {"sym_c": None}, 8),
        ({}, 8),
    ],
)
@pytest.mark.parametrize("name", ["basis", "basis-no-item2", "das"])
def test_the_symptom_checklist_gates_attribution(name, checklist, expected):
    result = scored(name, checklist | {"q1": 8, "q3": 4})
    assert result.scores["symptom_attribution"] == expected
    assert any("q1" in warning and "ignored" in warning for warning in result.warnings) == (expected is None)


def test_not_applicable_is_never_zero():
    result = scored("das", {"q1": "NA", "q2": 6, "q4": "NA", "q7": "NA"})
    assert (result.scores["illness_awareness"], result.scores["total"]) == (6, 6)
    assert "not applicable: q1" in result.absent["symptom_attribution"]


@pytest.mark.parametrize(
    ("item", "value"), [("q3", 11), ("q3", -1), ("q3", 2.5), ("q3", "NA"), ("q3", True), ("sym_a", 2)]
)
def test_an_answer_outside_the_options_is_never_clamped(item, value):
    with pytest.raises(promsync.InvalidResponseError, match=f"{item} .*allowed: (0, 1, 2|1, 0)"):
        scored("basis", {item: value})


def test_basqid_imputes_one_item_in_each_scale():
    scores = scored("basqid", numbered(4, None, 3, 3, 3, 3, 3, 2, 1, None, 1, 1, 1, 1)).scores
    assert (scores["life_satisfaction"], scores["positive_qol"], scores["total"]) == (75, 25, None)


ALL_BASQID = numbered(2, 2, 2, prefix="g") | numbered(*[2] * 14)


@pytest.mark.parametrize(
    ("skipped", "more", "expected"),
    [
        ("", {"mmse": 12}, []),
        ("", {"mmse": 11}, ["MMSE"]),
        ("g1 g2 g3", {}, ["no global item", "three unanswered"]),
        ("g2 q1 q2 q3 q4 q5", {}, ["one or two global", "three unanswered"]),
        ("q6 q7 q8", {}, ["three unanswered"]),
        ("q6 q7 q9", {}, []),
        ("q12 q13 q14", {}, []),
    ],
)
def test_basqid_interview_warnings(skipped, more, expected):
    warnings = scored("basqid", ALL_BASQID | dict.fromkeys(skipped.split()) | more).warnings
    assert len(warnings) == len(expected)
    assert all(part in warning for part, warning in zip(expected, warnings, strict=True))


def test_a_project_without_global_items_gets_no_warning_about_them(tmp_path):
    header = ",".join(f"basqid_q{number}" for number in range(1, 15))
    export = write(tmp_path / "e.csv", f"record_id,basqid_date,{header},basqid_complete\n1,2026-01-05,{'2,' * 14}2\n")
    (line,) = score(export)
    assert (line["warnings"], line["scores"]["total"], line["scores"]["global_qol"]) == ([], 50, None)


def test_voils_accepts_dropped_items_and_never_uses_them(tmp_path):
    answers = numbered(1, 4, 2, 5, 1, prefix="extent_") | {"reason_1": 3, "reason_17": 5, "reason_23": 5}
    (line,) = score(write(tmp_path / "r.json", response("voils", answers)))
    assert line["scores"] == {"extent": 1.67}
    assert line["reported"] == {"reasons": {"reason_1": 3}}


def test_hypertension_sub_areas_need_half_their_items():
    scores = scored("htn-prom", {"phy_2_1": 5, "phy_2_2": 2, "phy_3_3": 4, "psy_3_2": 2}).scores
    assert len(scores) == 4 + 19 + 1
    assert (scores["vitality"], scores["self_rated_health"], scores["psychological_wellbeing"]) == (62.5, None, 25)


@pytest.mark.parametrize(
    "element",
    [
        {"valueCoding": {"system": "urn:x", "code": "7"}},
        {"valueInteger": 7},
        {"valueDecimal": 7.0},
        {"valueString": " 7"},
    ],
)
def test_answers_of_any_type_at_any_depth(element):
    nested = [{"linkId": "a", "item": [{"linkId": "b", "item": [{"linkId": "q7", "answer": [element]}]}]}]
    assert scored("basis", response("basis", {}, item=nested)).scores["negative_consequences"] == 7


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ([("extent_3", [{"valueInteger": 1}, {"valueInteger": 2}])], "several answers"),
        ([("extent_3", [{"valueCoding": {"code": "1"}}])] * 2, "several answers"),
        ([("extent_3", [{"valueCoding": {"code": "1", "display": "Strongly agree"}}])], "display of another"),
        ([("extent_3", [{"code": "1"}])], "allowed: 1"),
        ([("extent_3", "1")], "not laid out"),
        ([("Extent_3", [{"valueInteger": 1}])], "should be spelled extent_3"),
        ([("other", [{"valueInteger": 1}])], "no answered linkId"),
    ],
)
def test_a_doubtful_response_is_held(items, message):
    with pytest.raises(promsync.InvalidResponseError, match=message):
        scored("voils", response("voils", {}, item=[{"linkId": key, "answer": given} for key, given in items]))


def test_explain_shows_the_arithmetic_and_why_a_score_is_absent(tmp_path):
    path = write(tmp_path / "r.json", response("das", numbered(None, 9, 8, 2, 3, 9, 7, 9)))
    sheet = run("score", path, "--explain").out
    for line in (
        "10 − 2 = 8",
        "subtotal 8 + 8 + 9 = 25",
        "25 ÷ 3 = 8.3333",
        "score 8.33",
        "unanswered: q1",
        "Assumed: q5",
    ):
        assert line in sheet


def test_the_api_hands_out_models():
    from fhir.resources.R4B.observation import Observation
    from fhir.resources.R4B.questionnaireresponse import QuestionnaireResponse

    given = QuestionnaireResponse.model_validate(response("basis", {"q7": 6}))
    panel, *members = INSTRUMENTS["basis"].score(given).observations()
    assert all(isinstance(each, Observation) and each.subject.reference == "Patient/p1" for each in members)
    assert [member.reference for member in panel.hasMember] == [f"Observation/{each.id}" for each in members]
    assert members[-1].valueQuantity.value == 6


def test_the_api_refuses_another_forms_response_and_unknown_items():
    with pytest.raises(promsync.InvalidResponseError, match="no instrument answers to"):
        scored("basis", response("das", {"q1": 1}))
    with pytest.raises(promsync.InvalidResponseError, match="no item q10"):
        scored("basis", {"q10": 1})
    with pytest.raises(promsync.InputError, match="neither a file nor a built-in"):
        promsync.load_instrument("phq")
