"""Turn deliveries into the resources that a sink should hold, each on the right patient or not at all."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import orjson

from promsync.errors import InvalidResponseError
from promsync.exchange import Delivery, Parcel
from promsync.fhir.identity import job_codes, job_tag
from promsync.fhir.links import by_identifier, own_links, record_subject
from promsync.fhir.resources import ResourceBuilder, ResourceOptions, provenance
from promsync.instruments.extensions import Json
from promsync.scoring.values import Response
from promsync.transport import address

FindPatients = Callable[[str, Collection[str]], dict[str, Json | str]]
"""Given a system and values: for each value a reference, or why there is none."""


@dataclass(frozen=True)
class Origin:
    """Where responses come from, as a sink needs to know it."""

    job: str
    siblings: Collection[str]
    """The config's other jobs."""
    source_id: Callable[[], str]
    """Known only once the source is open."""
    on_server: bool
    """They are on a FHIR server, so they can be cited and need no copy."""
    home: str | None
    """That server, unless its ids also hold in the sink."""
    patient_system: str | None
    sink_address: str | None
    """Given for a server at which the ids of another server would mean someone else."""

    @property
    def tag(self) -> Json:
        return job_tag(self.source_id(), self.job)

    def is_a_siblings(self, resource: Json) -> bool:
        codes = job_codes(resource)
        theirs = {job_tag(self.source_id(), job)["code"] for job in self.siblings}
        return self.tag["code"] not in codes and not codes.isdisjoint(theirs)


class Packer:
    def __init__(
        self,
        origin: Origin,
        options: ResourceOptions,
        *,
        needs_subject: bool,
        find_patients: FindPatients | None = None,
    ) -> None:
        self._origin, self._options, self._needs_subject, self._find_patients = (
            origin,
            options,
            needs_subject,
            find_patients,
        )
        self._builder: ResourceBuilder | None = None

    def pack(self, deliveries: Sequence[Delivery]) -> list[Parcel]:
        self._builder = self._builder or ResourceBuilder(self._options, self._origin.tag)
        patients = self._patients([delivery.result.response for delivery in deliveries if delivery.result])
        parcels = []
        for delivery in deliveries:
            parcels.append(parcel := Parcel(delivery))
            if delivery.result:
                try:
                    links = self._links(delivery.result.response, patients)
                    parcel.payload = self._builder.build(delivery.result, delivery.key, links)
                    parcel.content = orjson.dumps([parcel.payload, self._options.provenance])
                except InvalidResponseError as error:
                    response = delivery.result.response
                    parcel.hold = str(error)
                    parcel.may_pass = bool(response.patient_id or (response.patient_problem and self._origin.on_server))
        return parcels

    def resources(self, parcel: Parcel) -> list[Json]:
        """What to write. Provenance is added only now, since its time would change the parcel's content."""
        resources: list[Json] = parcel.payload or []
        if self._options.provenance and resources and (result := parcel.delivery.result):
            now = datetime.now(UTC).isoformat(timespec="seconds")
            return [*resources, provenance(result, parcel.delivery.key, resources, self._origin.source_id(), now)]
        return resources

    def _patients(self, responses: list[Response]) -> dict[str, Json | str]:
        system, values = (self._origin.patient_system, dict.fromkeys(r.patient_id for r in responses if r.patient_id))
        if not system or not values:
            return {}
        if self._find_patients:
            return self._find_patients(system, values)
        return {value: by_identifier(system, value) for value in values}

    def _links(self, response: Response, patients: dict[str, Json | str]) -> Json:
        origin = self._origin
        is_foreign = response.home and origin.sink_address not in (None, address(response.home))
        links = own_links(response, response.home if is_foreign else origin.home, cite=origin.on_server)
        if origin.patient_system:
            patient = response.patient_problem or patients[response.patient_id]
            if isinstance(patient, str):
                raise InvalidResponseError(patient)
            # A file does not say which server its other references belong to.
            return {**(links if origin.on_server else {}), "subject": patient}
        if not self._needs_subject:
            return links if response.resource else {"subject": record_subject(origin.source_id(), response.record)}
        if "subject" not in links:
            remedy = "give it one" if response.resource else "add a [patient] table to the job"
            raise InvalidResponseError(f"it has no subject, so its patient is not known; {remedy}")
        if _is_placeholder(links["subject"]):
            raise InvalidResponseError("its subject is known only within its Bundle; set patient.system to look it up")
        return {name: link for name, link in links.items() if not _is_placeholder(link)}


def _is_placeholder(link: Json | list[Json]) -> bool:
    return any(each.get("reference", "").startswith("urn:") for each in (link if isinstance(link, list) else [link]))
