"""Write scores to a FHIR server. It reads before it writes, so it needs no memory of its own to be right."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from promsync.errors import ServerError
from promsync.exchange import Action, Delivery, Parcel, Receipt
from promsync.fhir.changes import moves_patient, plan_changes
from promsync.fhir.client import FhirClient, escape, token
from promsync.fhir.identity import PANEL, identifier_of, job_codes
from promsync.fhir.packing import Origin, Packer
from promsync.fhir.patients import find_patients
from promsync.fhir.resources import ResourceOptions, measurement_part
from promsync.fhir.stored import Stored, WriteMode
from promsync.instruments.extensions import Json
from promsync.instruments.plan import Plan
from promsync.transport import address

log = logging.getLogger(__name__)
_REFUSALS = (400, 409, 410, 412, 413, 422)
_REFUSALS_BY_CHANCE = 2
# These may be about one response, or about the server. Many in a row mean the server.
_DOUBTFUL = (403, 404, 406, 500)
_MAX_DOUBTFUL = 10


@dataclass(slots=True)
class _Change:
    parcel: Parcel
    action: Action
    entries: list[Json]
    held: list[Json]


class FhirSink:
    def __init__(
        self,
        client: FhirClient,
        origin: Origin,
        plans: Sequence[Plan],
        options: ResourceOptions,
        *,
        mode: WriteMode,
        bundle_size: int,
        look_up_patients: bool,
    ) -> None:
        self.name = f"fhir:{address(client.base)}"
        self.client, self.stored = client, Stored(client, mode)
        self._origin, self._plans, self._bundle_size = origin, plans, bundle_size
        finder = partial(find_patients, client) if look_up_patients else None
        self._packer = Packer(origin, options, needs_subject=True, find_patients=finder)
        self._doubtful = self._refusals = 0
        self.kinds = (
            ["Observation"] + ["QuestionnaireResponse"] * (not origin.on_server) + ["Provenance"] * options.provenance
        )

    def open(self) -> None:
        """The server is not called until there is something to write, so a quiet run costs it nothing."""

    def is_new(self) -> bool:
        return False

    def inventory(self) -> Iterator[tuple[str, str]]:
        tag, names = self._origin.tag, {plan.name for plan in self._plans}
        query = [
            ("_tag", token(tag["system"], tag["code"])),
            ("code", ",".join(map(escape, sorted(names)))),
            ("_count", "200"),
        ]
        try:
            for panel in self.client.search("Observation", query):
                key, _, part = (identifier_of(panel) or "").partition("-")
                is_ours = tag["code"] in job_codes(panel) and part == PANEL and re.fullmatch("[0-9a-f]{32}", key)
                if is_ours and panel.get("status") != "entered-in-error":
                    yield from ((key, c["code"]) for c in panel["code"].get("coding", ()) if c.get("code") in names)
        except ServerError as error:
            if error.status not in (400, 403):
                raise
            log.warning(
                "%s cannot list Observations by tag, so only the state file can reveal deletions", self.client.who
            )

    def prepare(self, deliveries: Sequence[Delivery]) -> list[Parcel]:
        return self._packer.pack(deliveries)

    def same_patients(self, deliveries: Sequence[Delivery]) -> list[bool]:
        """For each of these that it holds already, whether it holds it for the same patient."""
        wanted = {parcel.delivery.key: parcel.payload for parcel in self.prepare(deliveries) if parcel.payload}
        stored = self.stored.find(dict.fromkeys(wanted, ()), ())
        return [not moves_patient(wanted[key], held, self.client.base) for key, held in stored.items()]

    def write(self, parcels: Sequence[Parcel], dry_run: bool) -> Iterator[Receipt]:
        stored = self.stored.find({p.delivery.key: self._possible(p) for p in parcels}, self.kinds)
        bundle: list[_Change] = []
        size = 0
        for parcel in parcels:
            held = stored.get(parcel.delivery.key, [])
            if parcel.delivery.response is None and any(self._origin.is_a_siblings(resource) for resource in held):
                held = []  # It left this job for another, as a record that changes its data access group does.
            action, entries = plan_changes(self._packer.resources(parcel), held, self.stored, self.client.base)
            if dry_run or not entries:
                yield Receipt(parcel, action)
                continue
            if bundle and size + len(entries) > self._bundle_size:
                yield from self._send(bundle)
                bundle, size = [], 0
            bundle.append(_Change(parcel, action, entries, held))
            size += len(entries)
        if bundle:
            yield from self._send(bundle)

    def finish(self) -> None:
        """Each transaction is complete in itself."""

    def _possible(self, parcel: Parcel) -> list[str]:
        """Measurements are no members of the panel, so they are looked for even when none is wanted now."""
        delivery = parcel.delivery
        measurements = [m for plan in self._plans if plan.name == delivery.instrument for m in plan.measurements]
        wanted = [identifier_of(r) or "" for r in parcel.payload or () if r["resourceType"] == "Observation"]
        return wanted + [f"{delivery.key}-{measurement_part(each.name)}" for each in measurements]

    def _send(self, changes: list[_Change], retry: bool = True) -> Iterator[Receipt]:
        entries = [entry for change in changes for entry in change.entries]
        try:
            self.client.transact(entries, retry=retry)
        except ServerError as error:
            if error.status not in _REFUSALS + _DOUBTFUL:
                raise
            if len(changes) == 1:
                yield self._refused(changes[0], error)
                return
            half, accepted = len(changes) // 2, True
            for part in (changes[:half], changes[half:]):
                for receipt in self._send(part, retry=error.status != 500):
                    accepted = accepted and receipt.action != "held"
                    yield receipt
            if accepted and error.status in _REFUSALS:  # Nothing was wrong with it but its size.
                self._bundle_size = min(self._bundle_size, len(entries) // 2)
        else:
            self._doubtful = 0
            yield from (Receipt(change.parcel, change.action) for change in changes)

    def _refused(self, change: _Change, error: ServerError) -> Receipt:
        doubtful = error.status in _DOUBTFUL
        self._refusals += 1
        self._doubtful += doubtful and not change.parcel.was_held
        if self._doubtful > _MAX_DOUBTFUL:
            raise error
        if change.action == "updated" and (
            error.status not in (403, 500) or moves_patient(change.parcel.payload, change.held, self.client.base)
        ):
            # The old scores are now wrong, and may be on the wrong patient. Better none than those.
            _, entries = plan_changes([], change.held, self.stored, self.client.base)
            if entries:
                list(self._send([_Change(change.parcel, "retracted", entries, [])]))
        remedy = (
            'raise its limit, or set layout = "components"'
            if error.status == 413
            else "see the server's log for the cause"
        )
        return Receipt(change.parcel, "held", f"{error}; {remedy}", doubtful or self._refusals > _REFUSALS_BY_CHANCE)
