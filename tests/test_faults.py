import signal
import threading
import time

import pytest

from promsync.transport import Transport
from tests.support.data import enrol, live, mrn, patient, voils
from tests.support.fhir import outcome
from tests.support.loopback import HANG_UP, Reply

FALSE_SUCCESSES = [
    Reply(200, {"resourceType": "Bundle", "entry": None}),
    Reply(200, b""),
    Reply(200, b"<html>Multiple tabs</html>"),
    Reply(500, []),
    Reply(200, b"[{"),
    Reply(200, {"error": "x"}),
    HANG_UP,
]


def is_batch(request):
    return "records[0]" in request.form and "voils_extent_3" in request.form.values()


def is_write(request):
    return request.method == "POST"


@pytest.fixture
def pauses(monkeypatch):
    asked = []
    monkeypatch.setattr(Transport, "pause", lambda _, seconds: seconds and asked.append(seconds))
    return asked


@pytest.mark.parametrize("reply", FALSE_SUCCESSES)
def test_a_false_success_is_a_failure_and_never_a_deletion(site, redcap, fhir, reply):
    enrol(redcap, fhir, 2)
    redcap.fail(reply, is_batch, times=2)
    site.sync()
    redcap.fail(reply, lambda request: request.form["content"] == "record")
    site.sync("--full", expect=3)
    assert len(live(fhir)) == 2


@pytest.mark.parametrize("reply", FALSE_SUCCESSES)
def test_a_false_success_from_a_sink_is_not_taken_for_a_write(site, redcap, fhir, clock, reply):
    enrol(redcap, fhir, 1)
    fhir.fail(reply, is_write)
    redcap.fail(reply, lambda request: "data" in request.form)
    site.sync(expect=3)
    fhir.intercept = redcap.intercept = None
    clock.advance(hours=1)
    site.sync()
    assert (live(fhir), redcap.value("1", "voils_extent")) == ([("p1", 2)], "2")


@pytest.mark.parametrize("cut_off", [is_batch, lambda request: "records[0]" not in request.form])
def test_records_missing_from_a_reply_are_not_deletions(site, redcap, fhir, cut_off):
    enrol(redcap, fhir, 3)
    site.sync()

    def drop_one(request, proceed):
        reply = proceed()
        if request.form["content"] == "record" and cut_off(request):
            reply.body = [row for row in reply.body if row["record_id"] != "2"]
        return reply

    redcap.intercept = drop_one
    site.sync("--full", expect=3 if cut_off is is_batch else 0)
    assert len(live(fhir)) == 3


def test_rows_missing_from_a_retried_record_are_not_deletions(site, redcap, fhir, clock):
    redcap.repeating = {("", "voils")}
    redcap.save("1", {"mrn": mrn(1)})
    for instance in "123":
        redcap.save("1", voils(2), "", "voils", instance)
    for _ in range(2):
        site.sync(expect=1)
        clock.advance(hours=1)
    site.sync(expect=1)
    fhir.put(patient(1))
    redcap.intercept = lambda request, proceed: Reply(body=proceed().body[:-1]) if is_batch(request) else proceed()
    site.sync(expect=3)
    redcap.intercept = None
    site.sync()
    assert len(live(fhir)) == 3


@pytest.mark.parametrize("hidden", ["voils_extent_3", "voils_reason_4", "voils_date", "mrn", "voils_complete"])
def test_a_column_hidden_by_export_rights_is_no_unanswered_item(site, redcap, fhir, hidden):
    enrol(redcap, fhir, 1)
    redcap.hidden = {hidden}
    assert f"left out {hidden}" in site.sync(expect=3).err
    assert "export rights" in site.run("check", expect=3).out
    assert (fhir.writes, redcap.imports) == (0, [])


def test_a_locked_form_is_held_and_retried_while_the_others_go_on(site, redcap, fhir, clock):
    enrol(redcap, fhir, 40)
    redcap.locked = {("7", "voils"), ("30", "voils")}
    site.sync(expect=1)
    assert len(redcap.imports) == 38
    assert len(redcap.requests) < 10
    assert "locked" in site.held()["7"]
    clock.advance(hours=1)
    site.sync(expect=1)
    redcap.locked = set()
    site.sync()
    assert redcap.value("7", "voils_extent") == "2"


@pytest.mark.parametrize("status", [400, 422, 403, 500])
def test_one_refused_response_is_isolated(site, redcap, fhir, clock, status):
    enrol(redcap, fhir, 9)
    fhir.fail(Reply(status, outcome("no")), lambda request: b"Patient/p4" in request.body)
    site.sync(expect=1)
    assert (len(live(fhir)), list(site.held())) == (8, ["4"])
    clock.advance(hours=1)
    site.sync(expect=1)
    fhir.intercept = None
    site.sync()
    assert len(live(fhir)) == 9


def test_a_score_that_searches_leave_out_is_still_retracted(site, redcap, fhir):
    enrol(redcap, fhir, 1)
    site.sync()
    nothing = Reply(body={"resourceType": "Bundle", "type": "searchset"})
    fhir.fail(nothing, lambda request: "_id" in request.query or "-score-" in request.query.get("identifier", ""))
    redcap.save("1", {"voils_complete": 0})
    site.sync()
    assert live(fhir) == []


@pytest.mark.parametrize(("status", "code"), [(404, 3), (422, 1)])
def test_if_a_correction_is_refused_the_outdated_score_is_voided(site, redcap, fhir, status, code):
    enrol(redcap, fhir, 1)
    site.sync()
    redcap.save("1", voils(4))
    fhir.fail(Reply(status), lambda request: b"amended" in request.body)
    site.sync(expect=code)
    assert live(fhir) == []


@pytest.mark.parametrize("status", [406, 500])
def test_one_row_that_redcap_chokes_on_is_isolated(site, redcap, fhir, status):
    enrol(redcap, fhir, 9)
    redcap.fail(Reply(status), lambda request: '"record_id":"4"' in request.form.get("data", "").replace(" ", ""))
    for _ in range(2):
        site.sync(expect=1)
    assert (len(redcap.imports), list(site.held())) == (8, ["4"])


@pytest.mark.parametrize(("status", "count"), [(500, 1), (403, 1), (404, 1), (400, 3)])
def test_a_server_that_takes_nothing_fails_every_run(site, redcap, fhir, clock, status, count):
    enrol(redcap, fhir, count)
    fhir.fail(Reply(status), is_write)
    for _ in range(3):
        site.sync(expect=3)
        clock.advance(hours=1)
    fhir.intercept = None
    site.sync()
    assert len(live(fhir)) == count


@pytest.mark.parametrize(("status", "code"), [(422, 1), (403, 3)])
def test_if_a_move_to_the_right_patient_is_refused_the_old_scores_are_voided(site, redcap, fhir, status, code):
    enrol(redcap, fhir, 1)
    site.sync()
    fhir.put(patient(2))
    redcap.save("1", {"mrn": mrn(2)})
    fhir.fail(Reply(status, outcome("not that chart")), lambda request: b"Patient/p2" in request.body)
    site.sync(expect=code)
    assert live(fhir) == []


@pytest.mark.parametrize("reply", [Reply(503), Reply(500), Reply(401)])
def test_one_sink_being_down_does_not_stop_another(site, redcap, fhir, clock, reply):
    enrol(redcap, fhir, 30)
    fhir.fail(reply, is_write)
    site.sync(expect=3)
    assert len(redcap.imports) == 30
    assert len(fhir.requests) < 45
    fhir.intercept = None
    clock.advance(hours=1)
    site.sync()
    assert (len(live(fhir)), len(redcap.imports)) == (30, 30)


@pytest.mark.parametrize("status", [413, 400])
def test_a_bundle_that_is_too_large_is_shrunk(site, redcap, fhir, status):
    enrol(redcap, fhir, 60)
    fhir.fail(Reply(status), lambda request: is_write(request) and len(request.json["entry"]) > 12)
    site.sync()
    assert len(live(fhir)) == 60
    assert sum(is_write(r) and len(r.json["entry"]) > 12 for r in fhir.requests) < 12


def test_retries_back_off_and_honour_retry_after(site, fhir, pauses):
    site.job["sinks"][0] |= {"backoff": "1s", "retries": 3}
    fhir.fail(Reply(503), times=3)
    site.sync()
    assert [int(pause) for pause in pauses] == [1, 2, 4]
    pauses.clear()
    fhir.fail(Reply(429, headers={"Retry-After": "17"}), times=1)
    site.sync("--full")
    dated = {"Date": "Sun, 01 Mar 2026 10:00:00 GMT", "Retry-After": "Sun, 01 Mar 2026 10:00:42 GMT"}
    fhir.fail(Reply(503, headers=dated), times=1)
    site.sync("--full")
    assert pauses == [17, 42]


def test_redcap_requests_wait_for_the_rate_limit(site, redcap, monkeypatch):
    from promsync.redcap import client

    now = [0.0]
    monkeypatch.setattr(client, "_sent", type(client._sent)(client.deque))
    monkeypatch.setattr(client, "monotonic", lambda: now[0])
    monkeypatch.setattr(Transport, "pause", lambda _, seconds: now.__setitem__(0, now[0] + seconds))
    times = []
    redcap.intercept = lambda _, proceed: times.append(now[0]) or proceed()
    site.job["source"] |= {"requests_per_minute": 5, "batch_size": 1}
    enrol(redcap, None, 6)
    site.sync(expect=1)
    assert len(times) > 15
    assert all(later - earlier >= 60 for earlier, later in zip(times, times[5:], strict=False))


@pytest.mark.parametrize("slow", ["redcap", "fhir"])
def test_every_call_has_a_timeout(site, redcap, fhir, slow):
    release = threading.Event()
    server, settings = {"redcap": (redcap, site.job["source"]), "fhir": (fhir, site.job["sinks"][0])}[slow]
    server.intercept = lambda *_: release.wait(30) and HANG_UP
    settings |= {"timeout": "0.2s", "retries": 0}
    assert "did not answer within 0.2 s" in site.sync(expect=3).err
    release.set()


def test_two_runs_cannot_overlap_and_sigterm_stops_cleanly(site, redcap, fhir):
    enrol(redcap, fhir, 6)
    site.job["source"]["batch_size"] = 2
    writing, release = threading.Event(), threading.Event()

    def stall(request, proceed):
        if is_write(request):
            writing.set()
            release.wait(60)
        return proceed()

    fhir.intercept = stall
    with site.start("sync") as process:
        assert writing.wait(60)
        assert "another run" in site.sync(expect=2).err
        process.send_signal(signal.SIGTERM)
        time.sleep(0.2)
        release.set()
        assert process.wait(60) == 143
    assert "Traceback" not in site.log.read_text()
    assert (site.status()["runs"][0]["outcome"], len(live(fhir))) == ("stopped", 2)
    site.sync()
    assert len(live(fhir)) == 6


def test_an_edit_undone_after_an_unconfirmed_write_is_not_left_stale(site, redcap, fhir):
    enrol(redcap, fhir, 1)
    site.sync()
    redcap.save("1", voils(5))
    fhir.intercept = lambda request, proceed: (proceed(), HANG_UP)[is_write(request)]
    site.sync(expect=3)
    assert live(fhir) == [("p1", 5)]
    fhir.intercept = None
    redcap.save("1", voils(2))
    site.sync()
    assert live(fhir) == [("p1", 2)]


def test_an_outage_that_outlasts_the_overlap_loses_no_edit(site, redcap, fhir, clock):
    enrol(redcap, fhir, 1)
    site.sync()
    redcap.save("1", voils(5))
    fhir.fail(Reply(503))
    for _ in range(3):
        site.sync(expect=3)
        clock.advance(hours=1)
    fhir.intercept = None
    site.sync()
    assert live(fhir) == [("p1", 5)]
