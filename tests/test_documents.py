"""FHIR files, mappings and configs, as people save them."""

import gzip
import json
import subprocess

import pytest

from promsync.files import documents, limits
from tests.support.cli import COMMAND, EXAMPLES, run, score, write
from tests.support.data import extent, response

NDJSON = (EXAMPLES / "fhir-responses.ndjson").read_text("utf-8")
RESOURCES = [json.loads(line) for line in NDJSON.splitlines()]
BUNDLE = {"entry": [{"resource": r} for r in [{"resourceType": "Patient"}, *RESOURCES]], "resourceType": "Bundle"}
ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"]


@pytest.fixture(scope="module")
def clean():
    lines = score(EXAMPLES / "fhir-responses.ndjson")
    exported = {
        f"synthetic-{r['response']}-{r['instrument']}": r["scores"] for r in score(EXAMPLES / "redcap-export.csv")
    }
    assert {line["response"]: line["scores"] for line in lines} == exported
    return lines


@pytest.mark.parametrize("name", ["r.json", "r.ndjson", "r"])
@pytest.mark.parametrize(
    "content",
    [
        lambda: NDJSON.replace("\n", "\r\n\r\n").encode("utf-16"),
        lambda: NDJSON.replace("\n", "\r").encode("utf-8-sig"),
        lambda: NDJSON.replace("\n", "\n\ufeff").encode(),
        lambda: gzip.compress(NDJSON.encode()),
        lambda: json.dumps(BUNDLE).encode(),
        lambda: json.dumps(BUNDLE, indent=2).encode("utf-16"),
        lambda: json.dumps(RESOURCES, indent=1).encode(),
    ],
)
def test_fhir_files_in_any_form(tmp_path, clean, name, content):
    (tmp_path / name).write_bytes(content())
    assert score(tmp_path / name) == clean


@pytest.mark.parametrize("document", [BUNDLE, RESOURCES])
def test_a_large_document_is_streamed(tmp_path, clean, monkeypatch, document):
    path = write(tmp_path / "r.json", document)
    monkeypatch.setattr(documents, "_STREAM_ABOVE", 100)
    assert score(path) == clean
    assert "cut off" in run("score", write(path, path.read_text()[:-500]), expect=2).err
    assert f"over {limits.JSON_DEPTH} deep" in run("score", write(path, "[" * 5000), expect=2).err


@pytest.mark.parametrize("broken", [0, 3])
def test_a_broken_line_is_reported_by_number_and_the_rest_are_scored(tmp_path, clean, broken):
    lines = NDJSON.splitlines()
    lines.insert(broken, '{"resourceType": "QuestionnaireResp')
    results = score(write(tmp_path / "r.ndjson", "\n".join(lines)), expect=1)
    assert f"r.ndjson: line {broken + 1} is not valid JSON" in results.pop(broken)["error"]
    assert results == clean


def test_deep_nesting_and_a_repeated_id_are_named(tmp_path):
    item = {"linkId": "extent_3", "answer": [{"valueInteger": 1}]}
    for _ in range(60):
        item = {"linkId": "g", "item": [item]}
    deep, _, twice = score(
        write(tmp_path / "r.json", [response("voils", {}, "a", item=[item]), *[response("voils", extent(1))] * 2]),
        expect=1,
    )
    assert "nested more than 50" in deep["error"]
    assert "duplicate" in twice["error"]


def test_a_chosen_instrument_never_scores_another_forms_answers(tmp_path):
    assert {line["instrument"] for line in score(EXAMPLES / "fhir-responses.ndjson", "-i", "das")} == {"das"}
    path = write(tmp_path / "r.json", response("voils", extent(3), questionnaire="Questionnaire/77"))
    assert "--alias" in score(path, "-i", "voils", expect=1)[0]["error"]
    assert score(path, "-i", "voils", "--alias", "Questionnaire/77")[0]["scores"] == {"extent": 3}


def test_standard_input_and_several_files_as_csv():
    done = subprocess.run(
        [*COMMAND, "score", "-", EXAMPLES / "redcap-export.csv", "--format", "csv"],
        input=NDJSON.encode(),
        capture_output=True,
        check=True,
    )
    assert done.stdout.count(b"\r\n") == 1 + 2 * 14


@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_mappings_and_configs_in_any_encoding(tmp_path, encoding, line_end):
    def save(name, text):
        (tmp_path / name).write_bytes(text.replace("\n", line_end).encode(encoding))
        return tmp_path / name

    save(
        "m.toml",
        '# Préparé à la main\ninstrument\xa0=\xa0"Voils"\n[items]\nextent_3 = { field = "X", '
        'codes = { "très" = 5 } }\n',
    )
    save("données.csv", "record_id,voils_extent_2,x,voils_extent_5,voils_complete\n1,1,très,5,2\n")
    config = save(
        "c.toml",
        '[jobs.a]\ninstruments = ["m.toml"]\nsource = { type = "file", '
        'path = "données.csv" }\nsinks = [{ type = "File", path = "out" }]\n',
    )
    run("sync", "--config", config)
    assert ",voils,,5," in (tmp_path / "out" / "scores.csv").read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ('state = "C:\\Users\\me"', "single quotes"),
        ("state = “x”", "quotation marks"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
)
def test_broken_toml_says_where_and_why(tmp_path, text, hint):
    assert hint in run("status", "--config", write(tmp_path / "c.toml", text), expect=2).err
