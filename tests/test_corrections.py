"""Edits, deletions and changed settings, and how little a quiet run costs."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from promsync.sync import state
from tests.support.cli import MRN_SYSTEM, Site, fhir_server, run, write
from tests.support.data import coded, enrol, extent, form, live, mrn, patient, read_csv, response, voils, write_csv
from tests.support.loopback import Reply


def statuses(fhir):
    return {resource["status"] for kind in ("Observation", "QuestionnaireResponse") for resource in fhir.all(kind)}


@pytest.fixture
def synced(site, redcap, fhir):
    enrol(redcap, fhir, 1)
    site.sync()
    return site


def test_an_edit_amends_the_same_observations(synced, redcap, fhir):
    before = set(fhir.resources)
    redcap.save("1", voils(4))
    synced.sync()
    assert (set(fhir.resources), statuses(fhir)) == (before, {"amended"})
    assert (live(fhir), redcap.value("1", "voils_extent")) == ([("p1", 4)], "4")


def test_a_score_that_can_no_longer_be_computed_loses_its_value(synced, redcap, fhir):
    redcap.save("1", {"voils_extent_3": ""})
    synced.sync()
    assert (live(fhir), redcap.value("1", "voils_extent")) == ([("p1", None)], "")


@pytest.mark.parametrize(
    "change", [{"voils_complete": 0}, {"voils_extent_3": 7}, dict.fromkeys(voils(2), "") | {"voils_complete": 0}]
)
def test_a_reopened_invalid_or_wiped_form_is_retracted_and_comes_back(synced, redcap, fhir, change):
    redcap.save("1", change)
    synced.sync(expect=None)
    assert (statuses(fhir), redcap.value("1", "voils_extent")) == ({"entered-in-error"}, "")
    redcap.save("1", voils(2))
    synced.sync()
    assert (live(fhir), redcap.value("1", "voils_extent"), len(fhir.all("Observation"))) == ([("p1", 2)], "2", 3)


def test_a_corrected_mrn_leaves_nothing_on_the_wrong_patient(synced, redcap, fhir):
    redcap.save("1", {"mrn": mrn(2)})
    synced.sync(expect=1)
    assert statuses(fhir) == {"entered-in-error"}
    assert not any("valueQuantity" in r or "item" in r for r in fhir.resources.values())
    fhir.put(patient(2))
    fhir.clock.advance(hours=1)
    synced.sync()
    assert {r["subject"]["reference"] for r in fhir.resources.values() if "subject" in r} == {"Patient/p2"}


@pytest.mark.parametrize("how", ["--full", "interval", "lost state"])
def test_a_deletion_is_found(synced, redcap, fhir, how):
    del redcap.records["1"]
    synced.job["full_every"] = "0s" if how == "interval" else "never"
    if how == "lost state":
        synced.lose_state()
    synced.sync(*[how] * (how == "--full"))
    assert (statuses(fhir), redcap.records) == ({"entered-in-error"}, {})


def test_a_record_deleted_during_the_run_is_not_recreated(site, redcap, fhir):
    enrol(redcap, fhir, 2)

    def delete_meanwhile(request, proceed):
        if request.method == "POST":
            redcap.records.pop("1", None)
        return proceed()

    fhir.intercept = delete_meanwhile
    site.sync(expect=1)
    site.sync()
    assert (list(redcap.records), live(fhir)) == (["2"], [("p2", 2)])


@pytest.mark.parametrize(
    ("count", "lost", "stops"), [(30, 10, False), (30, 11, True), (120, 12, False), (120, 13, True)]
)
def test_many_vanishing_records_need_a_flag(site, redcap, fhir, count, lost, stops):
    enrol(redcap, fhir, count)
    site.sync()
    for number in range(lost):
        del redcap.records[str(number + 1)]
    if stops:
        assert "--allow-mass-retraction" in site.sync("--full", expect=2).err
        assert len(live(fhir)) == count
    site.sync("--allow-mass-retraction" if stops else "--full")
    assert len(live(fhir)) == count - lost


def test_new_records_do_not_dilute_a_mass_loss(site, redcap, fhir):
    site.job["sinks"] = [{"type": "file", "path": "out"}]
    enrol(redcap, None, 100)
    site.sync()
    for number in range(1, 16):
        del redcap.records[str(number)]
    enrol(redcap, None, 60, start=101)
    for _ in range(2):
        assert "15 of 100" in site.sync("--full", expect=2).err


def test_a_renamed_job_finds_its_observations_without_its_state(synced, redcap, fhir):
    config = synced.folder / "renamed.toml"
    write(config, synced.config.read_text().replace("jobs.clinic", "jobs.ward"))
    run("sync", "--config", config)
    assert statuses(fhir) == {"final", "completed"}
    synced.lose_state()
    del redcap.records["1"]
    run("sync", "--config", config)
    assert live(fhir) == []


def test_a_record_that_moves_to_another_jobs_group_keeps_its_scores(synced, redcap, fhir):
    synced.top = {"jobs": {"ward": synced.job}}
    synced.sync("ward")
    del redcap.records["1"]  # As the first job's token sees it.
    synced.sync("clinic", "--full")
    assert live(fhir) == [("p1", 2)]
    synced.sync("ward", "--full")
    assert live(fhir) == []


def test_a_server_that_keeps_every_tag_causes_no_rewrite_and_no_stale_score(synced, redcap, fhir):
    (before,) = coded(fhir.all("Observation"), "voils")
    synced.top = {"jobs": {"ward": synced.job}}
    synced.sync("ward")
    (panel,) = coded(fhir.all("Observation"), "voils")
    fhir.put(panel | {"meta": {"tag": before["meta"]["tag"] + panel["meta"]["tag"]}})
    written = fhir.writes
    synced.sync("--full")
    assert fhir.writes == written
    del redcap.records["1"]
    synced.sync("--full")
    assert live(fhir) == []


def test_a_job_that_ran_once_and_is_gone_does_not_keep_a_deleted_record_alive(synced, redcap, fhir):
    synced.top = {"jobs": {"backfill": synced.job}}
    synced.sync("backfill")
    synced.top = {}
    del redcap.records["1"]
    synced.sync("--full")
    assert live(fhir) == []


def test_two_file_jobs_of_one_name_do_not_overwrite_each_others_patients(tmp_path, fhir):
    def department(number):
        (folder := tmp_path / str(number)).mkdir()
        fhir.put(patient(number))
        rows = [{"record_id": 1, "mrn": mrn(number), **voils(number)}, {"record_id": 2, "mrn": mrn(9), **voils(5)}]
        write_csv(folder / "export.csv", rows)
        source, field = {"type": "file", "path": "export.csv"}, {"field": "mrn", "system": MRN_SYSTEM}
        return Site(folder, source, [fhir_server(fhir)], patient=field)

    first, second = department(1), department(2)
    fhir.put(patient(9))
    first.sync()
    for _ in range(2):
        assert "an `id` of its own" in second.sync(expect=2).err
    second.job["source"]["id"] = "nephrology"
    second.sync()
    first.lose_state()
    first.sync()
    assert live(fhir) == [("p1", 1), ("p2", 2), ("p9", 5), ("p9", 5)]


def test_a_server_that_demands_versions_gets_them(synced, redcap, fhir):
    def versioned(request, proceed):
        for entry in request.json["entry"] if request.method == "POST" else ():
            old = fhir.resources[tuple(entry["request"]["url"].split("/"))]
            if entry["request"].get("ifMatch") != f'W/"{old["meta"]["versionId"]}"':
                return Reply(412)
        reply = proceed()
        for listed in reply.body["rest"][0]["resource"] if request.path.endswith("metadata") else ():
            listed["versioning"] = "versioned-update"
        return reply

    fhir.intercept = versioned
    for change, expected in ((voils(4), [("p1", 4)]), ({"voils_complete": 0}, [])):
        redcap.save("1", change)
        synced.sync()
        assert live(fhir) == expected


def test_the_state_and_the_logs_hold_no_hash_that_could_be_guessed(site, redcap, fhir):
    site.job["patient"] = {"field": "record_id", "system": MRN_SYSTEM}
    redcap.save(mrn(1), voils(2))
    logged = site.sync(expect=1).err
    fhir.put(patient(1))
    site.sync()
    plain_hash = fhir.all("Observation")[0]["identifier"][0]["value"][:8]
    assert "held #" in logged
    assert plain_hash not in logged
    assert not any(plain_hash.encode() in path.read_bytes() for path in site.folder.glob("promsync.sqlite*"))


def test_a_folder_follows_the_jobs_instruments(site, redcap):
    site.job["sinks"] = [{"type": "file", "path": "out"}]
    redcap.save("1", {"mrn": "m", **voils(2), **form("basis", {"q7": 1})})
    for names in (["voils", "basis"], ["voils"], ["voils", "basis"]):
        site.job["instruments"] = names
        site.sync()
        assert [row["instrument"] for row in read_csv(site.folder / "out" / "scores.csv")] == names


def test_a_mistyped_patient_system_does_not_void_everything(site, redcap, fhir):
    enrol(redcap, fhir, 12)
    site.sync()
    site.job["patient"]["system"] += "-typo"
    site.sync(expect=2)
    assert len(live(fhir)) == 12


@pytest.mark.parametrize("count", [3, 250])
def test_a_quiet_run_writes_nothing_and_makes_few_requests(site, redcap, fhir, clock, count):
    enrol(redcap, fhir, count)
    redcap.save("no mrn", voils(2))
    site.sync(expect=1)
    written = fhir.writes, len(redcap.imports)
    clock.advance(minutes=11)
    site.sync(expect=1)  # Reads our own write-back once more.
    redcap.requests.clear()
    fhir.requests.clear()
    site.sync(expect=1)
    assert (fhir.writes, len(redcap.imports)) == written
    assert (len(redcap.requests), len(fhir.requests)) == (3, 0)


def test_a_quiet_run_from_fhir_makes_one_request(fhir_site, fhir, clock):
    fhir.put(response("voils", extent(2)))
    clock.advance(minutes=11)
    fhir_site.sync()
    fhir.requests.clear()
    fhir_site.sync()
    assert len(fhir.requests) == 1


@pytest.mark.parametrize("lost", ["promsync.sqlite", "promsync.sqlite.key"])
def test_losing_the_state_costs_a_reread_and_no_write(synced, redcap, fhir, lost):
    written = fhir.writes, len(redcap.imports)
    (synced.folder / lost).unlink()
    synced.sync()
    assert synced.status()["runs"][0]["full"]
    assert (fhir.writes, len(redcap.imports), statuses(fhir)) == (*written, {"final", "completed"})


@pytest.mark.parametrize(
    ("first_run", "edit", "next_run"),
    [
        ("2026-11-01T05:55Z", "2026-11-01T06:05Z", "2026-11-01T07:30Z"),  # 01:55 summer time, then 01:05 winter time
        ("2026-11-01T05:20Z", "2026-11-01T05:50Z", "2026-11-01T06:10Z"),  # the edit seems to lie in the future
        ("2026-03-08T06:58Z", "2026-03-08T07:01Z", "2026-03-08T07:30Z"),  # the clocks go forward
    ],
)
def test_no_edit_is_lost_when_the_clocks_change(site, redcap, fhir, clock, first_run, edit, next_run):
    clock.set(first_run)
    site.sync()
    clock.set(edit)
    enrol(redcap, fhir, 1)
    clock.set(next_run)
    site.sync()
    assert live(fhir) == [("p1", 2)]


def test_a_changed_mapping_rescores_only_what_it_affects(site, redcap, fhir, clock):
    site.job["instruments"] = ["voils", "basis"]
    enrol(redcap, fhir, 1)
    redcap.save("1", form("basis", {"q7": 5}))
    site.sync()
    clock.advance(days=0.5)
    site.sync()
    write(site.folder / "m.toml", {"instrument": "voils", "overlay": {"scales": {"extent": {"method": "sum"}}}})
    site.job["instruments"] = ["m.toml", "basis"]
    site.sync()
    assert (live(fhir), redcap.value("1", "voils_extent")) == ([("p1", 6)], "6")
    assert coded(fhir.all("Observation"), "basis-total")[0]["meta"]["versionId"] == "1"


def test_changing_how_resources_are_written_or_laid_out_makes_no_duplicate(site, redcap, fhir):
    enrol(redcap, fhir, 1)
    site.job["sinks"][0]["provenance"] = True
    for value, (mode, layout) in enumerate(
        [("identifier", "panel"), ("id", "components"), ("id", "panel"), ("auto", "panel")], 1
    ):
        site.job["sinks"][0] |= {"write": mode, "layout": layout}
        redcap.save("1", voils(value))
        site.sync()
        assert [len(fhir.all(kind)) for kind in ("Observation", "QuestionnaireResponse", "Provenance")] == [3, 1, 1]
        assert live(fhir) == ([("p1", value)] if layout == "panel" else [])


def test_a_measurement_that_is_removed_is_retracted(site, redcap, fhir):
    site.job |= {"instruments": ["basis"], "measurements": True}
    enrol(redcap, fhir, 1)
    redcap.save("1", form("basis", {"q7": 5, "weight_kg": 81, "height_cm": 180}))
    site.sync()
    assert live(fhir, "39156-5") == [("p1", 25)]
    redcap.save("1", {"basis_weight_kg": ""})
    site.sync()
    assert (live(fhir, "39156-5"), live(fhir, "29463-7"), live(fhir, "8302-2")) == ([], [], [("p1", 180)])


def test_a_full_run_mends_what_others_did_to_a_sink(synced, redcap, fhir):
    (observation,) = coded(fhir.all("Observation"), "voils-extent")
    fhir.put(observation | {"id": "zz-copy"})
    fhir.put(observation | {"valueQuantity": {"value": 5}})
    redcap.records["1"]["", "", ""]["voils_extent"] = "5"
    synced.sync("--full")
    assert (live(fhir), redcap.value("1", "voils_extent")) == ([("p1", 2)], "2")


def test_a_new_sink_or_a_deleted_folder_is_filled(synced, clock):
    clock.advance(hours=1)
    synced.sync()
    synced.job["sinks"].append({"type": "file", "path": "out"})
    for _ in range(2):
        synced.sync()
        assert [row["extent"] for row in read_csv(synced.folder / "out" / "scores.csv")] == ["2"]
        shutil.rmtree(synced.folder / "out")


def test_a_token_for_another_project_is_not_taken_for_a_mass_deletion(synced, redcap, fhir):
    redcap.project_id = 18
    assert "give the job a new name" in synced.sync(expect=2).err
    assert statuses(fhir) == {"final", "completed"}


def test_the_state_file_is_migrated_forward_and_never_backward(synced, fhir, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(state, "MIGRATIONS", [*state.MIGRATIONS, ["CREATE TABLE added (x)"]])
        synced.sync()
        assert [run["full"] for run in synced.status()["runs"]] == [False, True]
    with closing(sqlite3.connect(synced.folder / "promsync.sqlite")) as db:
        assert db.execute("SELECT count(*) FROM added").fetchone() == (0,)
    assert "newer promsync" in synced.sync(expect=2).err
    write(synced.folder / "promsync.sqlite", "not a database" * 100)
    assert "move it away" in synced.sync(expect=2).err
