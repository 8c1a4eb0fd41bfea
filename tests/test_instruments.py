"""Checking, overlaying and publishing instruments."""

import json

import pytest

from promsync.instruments.extensions import SCALE, find, walk
from tests.support import reference
from tests.support.cli import EXAMPLES, ROOT, Site, fhir_server, run, score, write
from tests.support.data import BASE, coded, extent, live, response, write_csv
from tests.support.redcap import field


def shipped(name):
    document = json.loads((ROOT / "questionnaires" / f"{name}.json").read_text("utf-8"))
    return document, {item["linkId"]: item for item in walk(document)}


def parts(item):
    return find(item, SCALE)[0]["extension"]


def test_the_shipped_instruments_are_valid_and_their_expressions_current():
    assert run("instruments", "check").out.count(": ok") == len(reference.NAMES)
    assert all(name in run("instruments", "list").out for name in reference.NAMES)
    assert "Assumed: all three items are needed" in run("instruments", "show", "voils").out


def test_drift_is_found_and_rewritten(tmp_path):
    document, items = shipped("basis")
    parts(items["illness_awareness"]).append({"url": "reversed", "valueString": "q8"})
    path = write(tmp_path / "q.json", document)
    assert "illness_awareness, total" in run("instruments", "check", path, expect=2).out
    assert "rewrote" in run("instruments", "check", path, "--fix").out
    run("instruments", "check", path)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda i: parts(i["total"]).append({"url": "member", "valueString": "q99"}), "unknown member q99"),
        (lambda i: parts(i["illness_awareness"]).append({"url": "member", "valueString": "total"}), "cycle"),
        (lambda i: i["q3"]["answerOption"][4].pop("extension"), "q3 is only partly weighted"),
        (lambda i: i["q4"].update(linkId="q3"), "duplicate linkId q3"),
        (lambda i: i["q1"].pop("enableBehavior"), "enableBehavior"),
        (lambda i: i["q1"].update(enablewhen=[]), "enablewhen"),
        (lambda i: parts(i["total"]).append({"url": "minanswered", "valueInteger": 1}), "unknown part minanswered"),
    ],
)
def test_check_names_each_fault(tmp_path, spoil, message):
    document, items = shipped("basis")
    spoil(items)
    assert message in run("instruments", "check", write(tmp_path / "q.json", document), expect=2).out


def test_a_site_overrides_an_assumed_rule_without_forking(tmp_path):
    scales = {"need_for_treatment": {"reversed": []}, "total": {"bands": {"low": 0, "high": 5}}}
    mapping = write(tmp_path / "das.toml", {"instrument": "das", "overlay": {"scales": scales}})
    given = write(tmp_path / "r.json", response("das", {"q5": 9}))
    (line,) = score(given, "-i", mapping)
    assert (line["scores"]["need_for_treatment"], line["bands"]) == (9, {"total": "high"})
    (total,) = coded(run("score", given, "-i", mapping, "--format", "fhir").lines, "das-total")
    assert "Site rule: need_for_treatment has reversed none" in total["method"]["text"]
    assert "Assumed" not in total["method"]["text"]
    run("instruments", "check", mapping)


def test_a_site_overrides_assumed_weights(tmp_path):
    weights = {item: {str(code): code - 1 for code in range(1, 6)} for item in extent(1)}
    mapping = write(tmp_path / "m.toml", {"instrument": "voils", "overlay": {"weights": weights}})
    assert score(write(tmp_path / "r.json", response("voils", extent(5))), "-i", mapping)[0]["scores"] == {"extent": 4}


def worded(tmp_path, wording, name="wording.csv"):
    write(tmp_path / name, wording)
    mapping = write(tmp_path / "m.toml", {"instrument": "basqid", "overlay": {"wording": name, "language": "fr"}})
    return run("instruments", "to-redcap", mapping)


BASQID_WORDING = "".join(f"{item},Énoncé fictif {item}\n" for item in reference.choices("basqid"))


@pytest.mark.parametrize("heading", ["", "item,text\n", "Our wording\n\nlinkId,text\n"])
def test_only_full_wording_lifts_the_notice(tmp_path, heading):
    exported = worded(tmp_path, heading + BASQID_WORDING + "g1:0,Très mauvais\n")
    assert all(text in exported.out for text in ("Énoncé fictif g1", "Énoncé fictif q14", "0, Très mauvais"))
    assert "not yet fit" not in exported.out + exported.err
    partial = worded(tmp_path, heading + BASQID_WORDING.replace("q14,Énoncé fictif q14\n", ""))
    assert "not yet fit to give to a patient" in partial.out
    assert "leaves out q14" in partial.err


def test_the_notice_follows_the_questions_that_are_asked(tmp_path):
    def export(count, dropped):
        write(tmp_path / "w.csv", "".join(f"extent_{n},Sentence {n}\n" for n in range(1, 6) if n in count))
        items = {f"reason_{n}": False for n in range(1, 24)} | {f"extent_{n}": False for n in dropped}
        mapping = {"instrument": "voils", "items": items, "overlay": {"wording": "w.csv"}}
        return run("instruments", "to-redcap", write(tmp_path / "m.toml", mapping)).out

    assert "not yet fit" in export((2, 3, 5), ())
    assert "not yet fit" not in export((2, 3, 5), (1, 4)) + export(range(6), ())


@pytest.mark.parametrize("kind", ["dictionary", "table"])
def test_wording_cannot_hide_options_that_are_stored_in_reverse(tmp_path, kind):
    turned = "1, Strongly agree | 2, Agree | 3, Neutral | 4, Disagree | 5, Strongly disagree"
    rows = [field("record_id", "voils"), field("voils_extent_3", "voils", "radio", turned)]
    write_csv(tmp_path / "w.csv", rows if kind == "dictionary" else [{"item": "extent_3:1", "text": "Strongly agree"}])
    mapping = write(tmp_path / "m.toml", {"instrument": "voils", "overlay": {"wording": "w.csv"}})
    assert 'stores "Strongly agree" as 1' in run("instruments", "show", mapping, expect=2).err


def test_two_forms_are_not_published_under_one_version(fhir_site, fhir):
    write(fhir_site.folder / "fr.toml", {"instrument": "voils", "overlay": {"language": "fr"}})
    fhir_site.top = {"jobs": {"french": fhir_site.job | {"instruments": ["fr.toml"]}}}
    assert "overlay.version" in fhir_site.run("instruments", "publish", expect=2).err
    assert fhir.requests == []


def test_wording_columns_are_found_by_their_content_and_their_header(tmp_path):
    swapped = "".join(f"{line.split(',')[1]};;{line.split(',')[0].upper()}\n" for line in BASQID_WORDING.splitlines())
    assert worded(tmp_path, "Text;Notes;Item\n" + swapped).out == worded(tmp_path, BASQID_WORDING).out


def test_wording_from_a_dictionary_counts_only_if_it_is_not_our_own_labels(tmp_path):
    assert "not yet fit" in worded(tmp_path, (EXAMPLES / "redcap-dictionary.csv").read_text("utf-8")).out
    theirs = worded(tmp_path, BASQID_WORDING).out
    assert worded(tmp_path, theirs, "dictionary.csv").out == theirs


def test_versions_run_side_by_side_and_an_unknown_one_is_held(tmp_path, fhir):
    overlay = {"version": "2.0.0", "scales": {"extent": {"reversed": []}}}
    write(tmp_path / "v2.toml", {"instrument": "voils", "overlay": overlay})
    for number, version in enumerate(("|1.0.0", "|2.0.0", "|3.0.0", "")):
        named = {
            "questionnaire": f"{BASE}/Questionnaire/voils{version}",
            "subject": {"reference": f"Patient/p{number}"},
        }
        fhir.put(response("voils", extent(1), f"r{number}", **named))
    site = Site(tmp_path, fhir_server(fhir), [fhir_server(fhir)], ["voils", "v2.toml"])
    site.sync(expect=1)
    assert live(fhir) == [("p0", 1), ("p1", 2.33)]
    assert "version 3.0.0" in site.held()["r2"]
    assert "no version" in site.held()["r3"]


def test_publishing_is_repeatable_and_keeps_earlier_codes(fhir_site, sekmet):
    assert "not yet fit" in run("instruments", "publish", "basis", "--url", sekmet.url).err
    fhir_site.job["sinks"] = [fhir_server(sekmet)]
    assert "created" in fhir_site.run("instruments", "publish").out
    assert fhir_site.run("instruments", "publish").out.count("unchanged") == 2
    assert sorted(q["name"] for q in sekmet.all("Questionnaire")) == ["Basis", "Voils"]
    (system,) = sekmet.all("CodeSystem")
    assert {"basis", "basis-total", "voils-extent", "voils-reason_1"} <= {c["code"] for c in system["concept"]}


def test_a_sites_own_base_changes_codes_but_makes_no_duplicate(fhir_site, fhir):
    fhir.put(response("voils", extent(2)))
    fhir_site.sync()
    fhir_site.top["canonical_base"] = "https://hospital.example/fhir"
    fhir_site.sync()
    (observation,) = coded(fhir.all("Observation"), "voils-extent")
    assert observation["code"]["coding"][0]["system"] == "https://hospital.example/fhir/CodeSystem/score"
