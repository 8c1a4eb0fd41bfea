"""After any mix of edits, deletions, crashes and faults, one good run leaves every sink as a fresh sync would.

The model is the source's own data, scored by tests/support/reference.py. It knows nothing of the ledger.
"""

import itertools
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import pytest
import requests
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

from tests.support import reference
from tests.support.cli import Site, fhir_server, redcap_source
from tests.support.data import coded, form, live, mrn, patient, project, read_csv, response
from tests.support.fhir import Fhir
from tests.support.loopback import HANG_UP, Clock, Reply
from tests.support.redcap import Redcap

ITEMS = ("extent_2", "extent_3", "extent_5")
INVALID = 9
REQUEST_KINDS = ['"transaction"', "/Patient", "/Observation", "&data="]
records = st.sampled_from(["1", "2", "3"])
instances = st.sampled_from(["1", "2"])
patients = st.sampled_from([1, 1, 2, 3])
answer_sets = st.fixed_dictionaries({item: st.sampled_from([1, 1, 2, 2, 5, 5, 5, None, INVALID]) for item in ITEMS})
faults = st.sampled_from(
    [Reply(500, []), Reply(503), Reply(200, b""), Reply(200, b"<html>"), Reply(429), Reply(400), HANG_UP]
)


class Crash(BaseException):
    pass


class Promise(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack, self.clock = ExitStack(), Clock()
        self.folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory())) / "site"
        self.folder.mkdir()
        self.fhir = self.stack.enter_context(Fhir(clock=self.clock))
        self.servers, self.unseen_deletions, self.written = [self.fhir], False, set()

    def teardown(self):
        with self.stack:
            self.good_run()

    @rule(minutes=st.sampled_from([1, 30]))
    def wait(self, minutes):
        self.clock.advance(minutes=minutes)

    @rule()
    def lose_the_state_file(self):
        self.site.lose_state()

    @rule(
        first=st.integers(0, 16),
        length=st.sampled_from([1, 3, 99]),
        fault=faults,
        applied=st.booleans(),
        full=st.booleans(),
    )
    def faulty_run(self, first, length, fault, applied, full):
        counter = itertools.count()

        def intercept(_, proceed):
            if not first <= next(counter) < first + length:
                return proceed()
            if applied and fault.status != 400:  # The server did the work, and the answer was lost.
                proceed()
            return fault

        for server in self.servers:
            server.intercept = intercept
        self.site.sync(*["--full"] * full, expect=None)
        for server in self.servers:
            server.intercept = None

    @rule(at=st.integers(0, 16), sent=st.booleans(), full=st.booleans())
    def crash(self, at, sent, full):
        """The folder is put back as it was at that instant, so no clean-up code can have helped."""
        counter, send, snapshot = itertools.count(), requests.Session.send, self.folder.with_name("snapshot")

        def crashing(session, request, **options):
            if next(counter) < at:
                return send(session, request, **options)
            if sent:
                send(session, request, **options)
            shutil.copytree(self.folder, snapshot, ignore=shutil.ignore_patterns("*-shm"))
            raise Crash

        try:
            with mock.patch.object(requests.Session, "send", crashing):
                self.site.sync(*["--full"] * full, expect=None)
        except Crash:
            shutil.rmtree(self.folder)
            snapshot.rename(self.folder)

    @rule(part=st.sampled_from(REQUEST_KINDS), keep=st.booleans())
    def edit_during_an_outage(self, part, keep):
        """One kind of request is carried out and never answered. Later the edit is old, or is undone."""
        self.set_first(2)
        self.site.sync(expect=None)
        self.set_first(5)
        for server in self.servers:
            server.intercept = lambda request, proceed: (proceed(), HANG_UP)[
                part in request.path + request.body.decode()
            ]
        # A second run would notice an unconfirmed write, so an edit that is to be undone gets only one.
        for _ in range(2 if keep else 1):
            self.site.sync(expect=None)
            self.wait(30)
        for server in self.servers:
            server.intercept = None
        if not keep:
            self.set_first(2)
        self.good_run()

    @rule()
    def good_run(self):
        ran = self.site.sync(*["--full"] * self.unseen_deletions, expect=None)
        self.unseen_deletions = False
        on_chart, in_folder, held = self.expected()
        assert ran.code == held, ran
        assert live(self.fhir) == sorted(on_chart, key=str)
        standing = [o for o in self.fhir.all("Observation") if o["status"] != "entered-in-error"]
        assert len(standing) == 3 * len(on_chart) == 3 * len(coded(standing, "voils"))
        rows = read_csv(self.folder / "out" / "scores.csv")
        assert sorted((row["response"], row["instance"], row["extent"]) for row in rows) == sorted(in_folder)
        identifiers = [o["identifier"][0]["value"] for o in self.fhir.all("Observation")]
        assert len(identifiers) == len(set(identifiers))
        assert self.written <= set(identifiers)
        self.written, writes = set(identifiers), self.fhir.writes
        self.site.sync(expect=held)
        assert self.fhir.writes == writes


def as_text(value):
    return "" if value is None else f"{value:g}"


class FromRedcap(Promise):
    def __init__(self):
        super().__init__()
        self.redcap = self.stack.enter_context(Redcap(project("voils"), repeating=[("", "voils")], clock=self.clock))
        self.servers.append(self.redcap)
        sinks = [fhir_server(self.fhir, bundle_size=8), {"type": "redcap"}, {"type": "file", "path": "out"}]
        self.site = Site(self.folder, redcap_source(self.redcap, batch_size=2), sinks)
        self.forms, self.mrns, self.registered = {}, {}, {1, 2}
        for number in self.registered:
            self.fhir.put(patient(number))
        self.set_first(2)

    def set_first(self, value):
        self.enter("1", "1", dict.fromkeys(ITEMS, value), True)

    @rule(record=records, instance=instances, answers=answer_sets, complete=st.sampled_from([True, True, True, False]))
    def enter(self, record, instance, answers, complete):
        if record not in self.mrns:
            self.set_mrn(record, 1)
        self.forms[record, instance] = answers, complete
        values = {item: value or "" for item, value in answers.items()}
        self.redcap.save(record, form("voils", values, 2 * complete), "", "voils", instance)

    @rule(record=records, number=patients)
    def set_mrn(self, record, number):
        self.mrns[record] = number
        self.redcap.save(record, {"mrn": mrn(number)})

    @rule()
    def register_the_third_patient(self):
        self.registered.add(3)
        self.fhir.put(patient(3))

    @rule(record=records, instance=instances)
    def delete_instance(self, record, instance):
        if self.forms.pop((record, instance), None):
            del self.redcap.records[record]["", "voils", instance]
            self.redcap.touch(record)

    @rule(record=records)
    def delete_record(self, record):
        self.forms = {key: value for key, value in self.forms.items() if key[0] != record}
        self.mrns.pop(record, None)
        self.unseen_deletions |= bool(self.redcap.records.pop(record, None))

    def expected(self):
        on_chart, in_folder, held = [], [], False
        rows = {(record, key[2]) for record, keys in self.redcap.records.items() for key in keys if key[1]}
        assert (rows, self.redcap.records.keys()) == (self.forms.keys(), self.mrns.keys())
        for (record, instance), (answers, complete) in self.forms.items():
            valid = complete and INVALID not in answers.values()
            value = reference.scores("voils", answers)["extent"] if valid else None
            assert self.redcap.value(record, "voils_extent", "", "voils", instance) == as_text(value)
            known = self.mrns[record] in self.registered
            in_folder += [(record, instance, as_text(value))] * valid
            on_chart += [(f"p{self.mrns[record]}", value)] * (valid and known)
            held |= complete and not (valid and known)
        return on_chart, in_folder, held


class FromFhir(Promise):
    def __init__(self):
        super().__init__()
        self.fhir.page_size, self.responses = 2, {}
        self.site = Site(
            self.folder, fhir_server(self.fhir), [fhir_server(self.fhir, write="id"), {"type": "file", "path": "out"}]
        )
        for record in "123":
            self.enter(record, dict.fromkeys(ITEMS, 2), "completed", 1)

    def set_first(self, value):
        self.enter("1", dict.fromkeys(ITEMS, value), "completed", 1)

    @rule(
        record=records,
        answers=answer_sets,
        status=st.sampled_from(["completed", "completed", "amended", "in-progress", "entered-in-error"]),
        number=patients,
    )
    def enter(self, record, answers, status, number):
        self.responses[record] = answers, status, number
        self.fhir.put(response("voils", answers, record, status=status, subject={"reference": f"Patient/p{number}"}))

    @rule(record=records)
    def delete(self, record):
        self.responses.pop(record, None)
        self.unseen_deletions |= bool(self.fhir.resources.pop(("QuestionnaireResponse", record), None))

    def expected(self):
        finished = {key: each for key, each in self.responses.items() if each[1] in ("completed", "amended")}
        valid = {
            key: (number, reference.scores("voils", answers)["extent"])
            for key, (answers, _, number) in finished.items()
            if INVALID not in answers.values()
        }
        on_chart = [(f"p{number}", value) for number, value in valid.values()]
        return on_chart, [(key, "", as_text(value)) for key, (_, value) in valid.items()], len(valid) < len(finished)


TestFromRedcap, TestFromFhir = FromRedcap.TestCase, FromFhir.TestCase
TestFromRedcap.settings = TestFromFhir.settings = settings(max_examples=20, stateful_step_count=20)


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("part", REQUEST_KINDS)
@pytest.mark.parametrize("model", [FromRedcap, FromFhir])
def test_an_edit_outlasts_an_outage_of_each_kind(model, part, keep):
    """A sample of twenty sequences may draw none of these from a state that no full run is about to mend."""
    machine = model()
    with machine.stack:
        machine.edit_during_an_outage(part, keep)
