"""Configs, init, check, dry runs, status, and the folder sink."""

import json
import os
import pty
import subprocess

import pytest

from tests.support.cli import COMMAND, EXAMPLES, MRN_SYSTEM, Site, run, write
from tests.support.data import enrol, extent, live, read_csv, response, voils, write_csv
from tests.support.redcap import TOKEN, field


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda job: job.update(instrument=["voils"]), "jobs.clinic.instrument: unknown key"),
        (lambda job: job.update(instruments=["voil"]), "jobs.clinic.instruments: voil is neither"),
        (lambda job: job.update(instruments=["voils", "voils"]), "listed twice"),
        (lambda job: job.update(every=15), "jobs.clinic.every: must be a time"),
        (lambda job: job.update(patient=None), "patient: add this table"),
        (lambda job: job["source"].pop("timezone"), "jobs.clinic.source.timezone: this key is required"),
        (lambda job: job["source"].update(timezone="Mars/Olympus"), "timezone: must be the name of a time zone"),
        (lambda job: job["source"].update(token=TOKEN), "source.token: a secret is never written"),
        (
            lambda job: job["source"].update(token={"env": TOKEN}),
            "source.token: the environment variable that it names",
        ),
        (lambda job: job["source"].update(token={"env": "UNSET_NAME"}), "UNSET_NAME is empty or not set"),
        (lambda job: job["source"].update(url="https://redcap.example.org/"), "source.url: must end in /api/"),
        (lambda job: job["sinks"][0].update(type="hl7"), "sinks[1].type: must be one of"),
        (lambda job: job["sinks"][0].update(write="post"), "sinks[1].write"),
        (lambda job: job["sinks"][0].update(url="http://fhir.example.org/r4"), "allow_http"),
        (lambda job: job["sinks"][0].update(url="http://127.0.0.1.example.org/r4"), "allow_http"),
        (lambda job: job["sinks"][0].update(auth={"type": "bearer"}), "sinks[1].auth.token: this key is required"),
    ],
)
def test_a_bad_config_names_the_key_before_anything_is_called(site, redcap, fhir, spoil, message):
    spoil(site.job)
    error = site.sync(expect=2).err
    assert message in error
    assert TOKEN not in error
    assert redcap.requests + fhir.requests == []
    assert not (site.folder / "promsync.sqlite").exists()


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"item": {}}, "item: unknown key"),
        ({"items": {"extent_9": "x"}}, "items.extent_9 is not in the instrument"),
        ({"items": {"extent_3": {"field": "x", "codes": {"a": 6}}}}, "items.extent_3.codes.a must be one of: 1, 2"),
        ({"items": {"extent_3": "voils_extent_2"}}, "mapped twice"),
        ({"items": {"reason_1": "typo"}}, "items.reason_1: the project has no field typo"),
        (
            {
                "items": {
                    "extent_3": {"field": "voils_extent_3", "codes": {"1": 3, "2": 2, "3": 3, "4": 4, "5": 5, "6": 1}}
                }
            },
            'stores "Strongly disagree" as 1',
        ),
        ({"scores": {"extent": "mrn"}}, "mrn already holds"),
        ({"overlay": {"scales": {"extnet": {"min_answered": 2}}}}, "overlay.scales.extnet"),
    ],
)
def test_a_bad_mapping_names_the_key(site, redcap, fhir, mapping, message):
    enrol(redcap, fhir, 1)
    write(site.folder / "m.toml", {"instrument": "voils"} | mapping)
    site.job["instruments"] = ["m.toml"]
    assert message in site.sync(expect=2).err
    assert (fhir.writes, redcap.imports) == (0, [])


def test_init_writes_a_config_that_loads_and_never_overwrites(tmp_path):
    config = tmp_path / "promsync.toml"
    run("init", "--config", config)
    assert "no runs" in run("status", "--config", config).out
    assert "exists" in run("init", "--config", config, expect=2).err


def test_check_writes_nothing_and_gives_remedies(site, redcap, fhir):
    enrol(redcap, fhir, 2)
    assert "FAILED" not in site.run("check").out
    site.job["source"]["timezone"] = "Asia/Tokyo"
    site.job["patient"]["system"] = "urn:wrong"
    redcap.may_import = False
    report = site.run("check", expect=2).out
    assert all(part in report for part in ("edits would be missed", "check patient.system"))
    site.job["source"]["timezone"] = redcap.zone.key
    assert "API Import/Update" in site.run("check", expect=3).out
    write(site.folder / "token", "F" * 32)
    assert "HTTP 403" in site.run("check", expect=3).out
    assert (fhir.writes, redcap.imports, list(site.folder.glob("*.sqlite*"))) == (0, [], [])


def test_a_dry_run_shows_changes_and_makes_none(site, redcap, fhir):
    site.job["sinks"].append({"type": "file", "path": "out"})
    enrol(redcap, fhir, 2)
    assert site.sync("--dry-run").out.count("would be") == 6
    assert sorted(path.name for path in site.folder.iterdir()) == ["promsync.toml", "token"]
    site.sync()
    redcap.save("1", voils(3))
    redcap.save("2", {"voils_complete": 0})
    shown = site.sync("--dry-run").out
    assert "would be updated in redcap: 1 voils" in shown
    assert "would be retracted in file:out: 2 voils" in shown
    assert (live(fhir), len(site.status()["runs"])) == ([("p1", 2), ("p2", 2)], 1)
    site.sync()
    assert live(fhir) == [("p1", 3)]


def test_status_and_json_logs_tell_what_is_held_and_why(site, redcap, fhir):
    enrol(redcap, fhir, 1)
    redcap.save("1", {"voils_extent_3": 8})
    logs = [json.loads(line) for line in site.sync("--log-format", "json", expect=1).err.splitlines()]
    assert (logs[0]["level"], logs[0]["response"], logs[-1]["summary"]["held"]) == ("warning", "1 voils", 1)
    assert "voils_extent_3 is not an allowed answer" in site.run("status").out


def test_a_terminal_gets_a_progress_bar(site, redcap, fhir):
    enrol(redcap, fhir, 3)
    reader, terminal = pty.openpty()
    subprocess.run(
        [*COMMAND, "sync", "--config", site.config],
        stdout=subprocess.DEVNULL,
        stderr=terminal,
        check=True,
        env=os.environ | {"TERM": "xterm"},
    )
    assert b"3/3" in os.read(reader, 100_000)


def test_a_folder_mirrors_its_file(tmp_path):
    rows = [{"record_id": number, "mrn": f"m{number}", **voils(2)} for number in range(3)]
    export, out = write_csv(tmp_path / "e.csv", rows), tmp_path / "out"
    site = Site(
        tmp_path,
        {"type": "file", "path": "e.csv"},
        [{"type": "file", "path": "out", "provenance": True}],
        patient={"field": "mrn", "system": MRN_SYSTEM},
    )
    site.sync()
    written = (out / "Observation.ndjson").stat().st_mtime_ns
    site.sync()
    assert (out / "Observation.ndjson").stat().st_mtime_ns == written
    write_csv(export, [rows[0] | voils(5), rows[1], rows[1]])
    assert "duplicate" in site.sync(expect=1).err
    assert [(row["response"], row["extent"]) for row in read_csv(out / "scores.csv")] == [("0", "5")]
    assert [
        len((out / f"{kind}.ndjson").read_text().splitlines())
        for kind in ("Observation", "QuestionnaireResponse", "Provenance")
    ] == [3, 1, 1]
    assert "promsync 0" in (out / "Provenance.ndjson").read_text()


def test_an_export_cannot_be_synced_with_two_versions_of_its_instrument(tmp_path):
    write_csv(tmp_path / "e.csv", [{"record_id": 1, **voils(2)}])
    write(tmp_path / "v2.toml", {"instrument": "voils", "overlay": {"version": "2"}})
    site = Site(tmp_path, {"type": "file", "path": "e.csv"}, [{"type": "file", "path": "out"}], ["voils", "v2.toml"])
    assert "which version of voils" in site.sync(expect=2).err


def test_a_fhir_file_syncs_with_a_copy_of_each_response(tmp_path, fhir):
    lines = [response("voils", extent(2)), response("voils", extent(3), None), response("basis", {"q1": 1}, "other")]
    write(tmp_path / "r.ndjson", "\n".join(map(json.dumps, lines)) + "\n{broken\n")
    site = Site(tmp_path, {"type": "file", "path": "r.ndjson"}, [{"type": "fhir", "url": fhir.url}])
    site.sync(expect=1)
    assert (live(fhir), list(site.held())) == ([("p1", 2)], ["line 2", "line 4"])
    assert fhir.all("Observation")[0]["derivedFrom"] == [
        {"reference": f"QuestionnaireResponse/{fhir.all('QuestionnaireResponse')[0]['id']}"}
    ]
    write(tmp_path / "r.ndjson", json.dumps(lines[0]))
    site.sync()


def test_the_demo_syncs_all_five_and_can_be_run_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "synthetic" in run("demo").out
    run("demo")
    rows = read_csv(tmp_path / "promsync-demo-2" / "out" / "scores.csv")
    assert {row["instrument"] for row in rows} == {"basis", "das", "basqid", "voils", "htn-prom"}
    # Record 1 has the categories 9, 8, 22/3 and 6.
    assert rows[0]["total"] == "7.58"
    assert "is not empty" in run("demo", EXAMPLES, expect=2).err


def test_check_warns_of_a_date_that_no_instance_has(site, redcap):
    redcap.fields["seen"], redcap.repeating = field("seen", "enrolment"), {("", "voils")}
    site.job["instruments"] = [str(write(site.folder / "m.toml", {"instrument": "voils", "date": "seen"}))]
    assert "seen is on enrolment" in site.run("check").out
