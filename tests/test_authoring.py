"""to-redcap, from-redcap and `mappings suggest`."""

import csv
import random
import re
import tomllib
import zipfile

import pytest

from tests.support import reference
from tests.support.cli import Site, redcap_source, reference_data, run, score, write
from tests.support.data import form, project, write_csv
from tests.support.redcap import VALIDATION, Redcap, field, metadata_from_csv

FREQUENCIES = ("notAtAll", "severalDays", "moreThanHalfTheDays", "nearlyEveryDay")
AGREEMENT = ("Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree")


@pytest.mark.parametrize("name", reference.NAMES)
def test_each_instrument_survives_to_redcap_data_entry_and_sync(tmp_path, name):
    entered = {str(seed): reference.random_answers(name, random.Random(seed)) for seed in range(12)}
    with Redcap(project(name)) as redcap:
        for record, answers in entered.items():
            redcap.save(record, form(name, {key: v if v == "NA" else int(v) for key, v in answers.items()}))
        Site(tmp_path, redcap_source(redcap), [{"type": "redcap"}], [name], patient=None).sync()
        for record, answers in entered.items():
            for key, value in reference.scores(name, answers).items():
                assert redcap.value(record, f"{name.replace('-', '_')}_{key}") == (
                    "" if value is None else f"{value:g}"
                )


def test_the_dictionary_has_branching_and_hidden_read_only_scores(tmp_path):
    exported = run("instruments", "to-redcap", "basis")
    fields = {meta["field_name"]: meta for meta in metadata_from_csv(exported.out)}
    assert "not yet fit" in fields["basis_wording_notice"]["field_label"]
    assert "[basis_sym_g] <> '0' or [basis_sym_h] = '1'" in fields["basis_q1"]["branching_logic"]
    assert fields["basis_total"]["field_annotation"] == " @READONLY @HIDDEN-SURVEY"
    run("instruments", "to-redcap", "basis", "--zip", tmp_path / "basis.zip")
    packed = zipfile.ZipFile(tmp_path / "basis.zip").read("instrument.csv").decode()
    assert [meta["field_name"] for meta in metadata_from_csv(packed)] == list(fields)[1:]


def test_the_dictionary_has_the_headers_of_a_real_one():
    with reference_data("redcap/redcapr/simple/dictionary.csv").open(encoding="utf-8-sig") as file:
        assert next(csv.reader(run("instruments", "to-redcap", "das").out.splitlines())) == next(csv.reader(file))


def convert(tmp_path, dictionary, expect=0, **declared):
    scales = write(tmp_path / "scales.toml", {"name": "own"} | declared)
    return run(
        "instruments", "from-redcap", scales, "--dictionary", dictionary, "--out", tmp_path, "--force", expect=expect
    )


@pytest.mark.parametrize(
    ("name", "members", "count", "codes"),
    [
        ("q_generic_patient_health_questionnaire9", "no_interest..thoughts_death", 9, None),
        ("q_generic_gad7_anxiety", "nervous_anxious..afraid_of_things", 7, None),
        ("pediatric_q_generic_phqa", "peds_phqa_feeling_depressed..peds_phqa_thoughts_death", 9, FREQUENCIES),
        (
            "q_generic_voice_handicap_index_vhi10",
            "voice_difficult_hear..ask_whats_wrong_voice",
            10,
            ("never", "almostNever", "sometimes", "almostAlways", "always"),
        ),
    ],
)
def test_forms_of_a_production_dictionary_become_instruments(tmp_path, name, members, count, codes):
    dictionary = reference_data("redcap/bridge2ai/dictionary.csv")
    declared = {"form": name, "scales": {"total": {"members": [members], "bands": {"low": 0, "high": 10}}}}
    if codes:
        assert "codes are not weights" in convert(tmp_path, dictionary, expect=2, **declared).err
    convert(tmp_path, dictionary, weights={code: weight for weight, code in enumerate(codes or ())}, **declared)
    run("instruments", "check", tmp_path / "own.json")
    items = list(tomllib.loads((tmp_path / "own.toml").read_text())["items"])
    row = {"record_id": 1, **dict.fromkeys(items, codes[2] if codes else 2), f"{name}_complete": 2}
    export = write_csv(tmp_path / "e.csv", [row, row | {"record_id": 2, items[0]: ""}])
    whole, gapped = score(export, "-i", tmp_path / "own.toml", "--dictionary", dictionary)
    assert (whole["scores"], whole["bands"], gapped["scores"]) == (
        {"total": 2 * count},
        {"total": "high"},
        {"total": None},
    )


def dictionary_of(tmp_path, *fields):
    return write_csv(tmp_path / "d.csv", [field("record_id", "start"), *fields])


@pytest.mark.parametrize(
    ("logic", "totals"),
    [
        ("[a] > 0", [0, 3, 4]),
        ("[a] = '1' OR ([a] <> '0' and [box(x)] = '1')", [0, 3, 2]),
        ("# a comment\n[box(x)] = '0' and [a] <> ''", [2, 3, 4]),
    ],
)
def test_branching_logic_gates_the_score(tmp_path, logic, totals):
    rating = {"kind": "radio", "choices": "0, None | 1, Some | 2, Much"}
    dictionary = dictionary_of(
        tmp_path,
        field("a", "f", **rating),
        field("box", "f", "checkbox", "x, X"),
        field("b", "f", branching_logic=logic, **rating),
    )
    convert(tmp_path, dictionary, form="f", scales={"total": {"members": ["a", "b"], "min_answered": 1}})
    export = write_csv(
        tmp_path / "e.csv", [{"record_id": n, "a": n, "box___x": 0, "b": 2, "f_complete": 2} for n in range(3)]
    )
    assert [line["scores"]["total"] for line in score(export, "-i", tmp_path / "own.toml")] == totals


def test_odd_codes_and_odd_logic_are_not_guessed(tmp_path):
    dictionary = dictionary_of(
        tmp_path,
        field("a", "f", "radio", "0, No | 1, Yes | 9, Other", branching_logic="datediff([x], 'today', 'y') > 18"),
    )
    declared = {"form": "f", "scales": {"total": {"members": ["a"]}}}
    assert "codes are not weights" in convert(tmp_path, dictionary, expect=2, **declared).err
    declared["weights"] = {"a": {"0": 0, "1": 5, "9": "missing"}}
    assert "ignore_branching" in convert(tmp_path, dictionary, expect=2, **declared).err
    convert(tmp_path, dictionary, ignore_branching=["a"], **declared)
    export = write_csv(tmp_path / "e.csv", [{"record_id": n, "a": n, "f_complete": 2} for n in (1, 9)])
    assert [line["scores"]["total"] for line in score(export, "-i", tmp_path / "own.toml")] == [5, None]


def test_limits_bind_only_a_number_that_is_scored(tmp_path):
    limited = {VALIDATION: "integer", "text_validation_min": "18", "text_validation_max": "90"}
    item = field("a", "f", "radio", "0, No | 1, Yes", branching_logic="[age] > 20")
    dictionary = dictionary_of(tmp_path, field("age", "f", **limited), field("n", "f", **limited), item)
    convert(tmp_path, dictionary, form="f", scales={"total": {"members": ["a", "n"]}})
    rows = [{"record_id": n, "age": 93, "a": 1, "n": n, "f_complete": 2} for n in (20, 93)]
    lines = score(write_csv(tmp_path / "e.csv", rows), "-i", tmp_path / "own.toml", expect=1)
    assert [line.get("scores") for line in lines] == [{"total": 21}, None]


def test_a_reversal_is_not_forgotten_in_the_total(tmp_path):
    dictionary = dictionary_of(tmp_path, *(field(name, "f", "radio", "0, No | 1, Yes") for name in "ab"))
    scales = {"part": {"members": ["a"], "reversed": ["a"]}, "total": {"members": ["a..b"]}}
    assert "another scale reverses a" in convert(tmp_path, dictionary, expect=2, form="f", scales=scales).err
    scales["total"]["reversed"] = []
    convert(tmp_path, dictionary, form="f", scales=scales)
    assert "a is reversed in one scale and not in another" in run("instruments", "check", tmp_path / "own.json").err


def test_a_dictionary_can_come_from_the_api(site, tmp_path):
    scales = write(
        tmp_path / "s.toml",
        {"form": "voils", "name": "own", "scales": {"sum": {"members": ["voils_extent_1..voils_extent_5"]}}},
    )
    site.run("instruments", "from-redcap", scales, "--job", "clinic", "--out", tmp_path)
    run("instruments", "check", tmp_path / "own.toml")
    assert 'q3 = "basis_q3"' in site.run("mappings", "suggest", "basis", "--job", "clinic").out


def suggest(tmp_path, instrument, *fields):
    return write(
        tmp_path / "m.toml",
        run("mappings", "suggest", instrument, "--dictionary", dictionary_of(tmp_path, *fields)).out,
    )


def listed(codes, labels):
    return " | ".join(f"{code}, {label}" for code, label in zip(codes, labels, strict=True))


@pytest.mark.parametrize("name", reference.NAMES)
def test_suggest_is_sure_of_our_own_forms(tmp_path, name):
    draft = tomllib.loads(suggest(tmp_path, name, *project(name)[1:]).read_text("utf-8"))
    assert draft == tomllib.loads(run("instruments", "show", name, "--mapping").out)


@pytest.mark.parametrize(
    ("codes", "remark"), [(range(5), "a 1–5 scale is stored as 0–4"), (range(5, 0, -1), "stored in reverse")]
)
def test_suggest_catches_shifted_and_reversed_codes(tmp_path, codes, remark):
    fields = [field(f"adh{n}", "adherence", "radio", listed(codes, AGREEMENT)) for n in range(1, 6)]
    mapping = suggest(tmp_path, "voils", field("sex", "start", "radio", "1, F | 2, M"), *fields)
    assert remark in mapping.read_text("utf-8")
    answers = dict(
        zip(("adh1", "adh2", "adh3", "adh4", "adh5"), (codes[0], codes[0], codes[4], codes[0], codes[4]), strict=True)
    )
    export = write_csv(tmp_path / "e.csv", [{"record_id": 1, **answers, "adherence_complete": 2}])
    assert score(export, "--mapping", mapping)[0]["scores"] == {"extent": 5}


def test_suggest_catches_a_0_to_4_scale_stored_as_1_to_5(tmp_path):
    def shifted(meta):
        return meta | {
            "select_choices_or_calculations": re.sub(
                r"(\d),", lambda m: f"{int(m[1]) + 1},", meta["select_choices_or_calculations"]
            )
        }

    draft = suggest(tmp_path, "basqid", *map(shifted, project("basqid")[1:])).read_text("utf-8")
    assert tomllib.loads(draft)["items"]["q1"]["codes"] == {"1": "0", "2": "1", "3": "2", "4": "3", "5": "4"}


def sliders(labels):
    limits = {"text_validation_min": "0", "text_validation_max": "10"}
    return [field(f"basis_q{n}", "basis", "slider", labels, **limits) for n in range(1, 10)]


@pytest.mark.parametrize(("labels", "agree"), [("Disagree | | Agree", 10), ("Strongly agree | | Strongly disagree", 0)])
def test_a_sliders_labels_give_its_direction(tmp_path, labels, agree):
    mapping = suggest(tmp_path, "basis", *sliders(labels))
    answers = {f"q{n}": 10 - agree if n in (2, 5, 6) else agree for n in range(1, 10)}
    export = write_csv(tmp_path / "e.csv", [{"record_id": 1, **form("basis", answers)}])
    dictionary = ("--dictionary", dictionary_of(tmp_path, *sliders(labels)))
    assert score(export, "--mapping", mapping, *dictionary)[0]["scores"]["total"] == 10
    by_default = run("score", export, "-i", "basis", *dictionary, expect=0 if agree else 2)
    assert agree or "would be read the other way" in by_default.err


def test_a_slider_whose_labels_say_nothing_is_marked(tmp_path):
    assert "check that the slider starts at" in suggest(tmp_path, "basis", *sliders("Oui | | Non")).read_text("utf-8")


def test_a_guess_is_marked_and_a_sync_refuses_the_mark(tmp_path, site, fhir):
    names = ("took", "every", "missed", "late", "unable")
    fields = [field(name, "meds", "radio", listed(range(1, 6), "ABCDE")) for name in names]
    mapping = suggest(tmp_path, "voils", *fields, field("seen", "meds", **{VALIDATION: "date_ymd"}))
    draft = tomllib.loads(mapping.read_text("utf-8"))
    assert draft["items"]["extent_3"]["field"] == "missed"
    assert "order" in draft["items"]["extent_3"]["unsure"]
    site.job["instruments"] = ["m.toml"]
    assert "items.extent_3.unsure" in site.sync(expect=2).err
    assert fhir.requests == []
