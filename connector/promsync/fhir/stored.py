"""What a server already holds for some responses, and how new resources should be addressed to it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Literal

from promsync.errors import ServerError
from promsync.fhir.client import FhirClient, token
from promsync.fhir.identity import IDENTIFIER_SYSTEM, PANEL, PROVENANCE, identifier_of, resource_id
from promsync.instruments.extensions import Json

WriteMode = Literal["auto", "identifier", "id"]


class Stored:
    def __init__(self, client: FhirClient, mode: WriteMode) -> None:
        self._client, self._mode = client, mode
        self._searchable: dict[str, bool] = {}

    def can_search(self, kind: str) -> bool:
        """Can the server search this type by identifier?"""
        if kind not in self._searchable:
            if self._client.capabilities is None:
                self._searchable[kind] = self._probe(kind)
            else:
                parameters = (self._client.capability(kind) or {}).get("searchParam", ())
                listed = any(parameter.get("name") == "identifier" for parameter in parameters)
                self._searchable[kind] = listed or (self._mode == "identifier" and self._probe(kind))
        return self._searchable[kind]

    def is_conditional(self, kind: str) -> bool:
        if self._mode != "auto":
            return self._mode == "identifier"
        if kind == "Provenance":  # It has no identifier, so it goes by id wherever the server takes ours.
            return self.can_search("Observation") and not (self._client.capability("Observation") or {}).get(
                "updateCreate"
            )
        return self.can_search(kind) and (self._client.capability(kind) or {}).get("conditionalUpdate") is not False

    def needs_version(self, kind: str) -> bool:
        return (self._client.capability(kind) or {}).get("versioning") == "versioned-update"

    def find(self, expected: Mapping[str, Collection[str]], kinds: Collection[str]) -> dict[str, list[Json]]:
        """By key, all our resources. `expected` has the identifiers of the Observations that each key may have."""
        found: dict[str, dict[tuple[str, str], Json]] = defaultdict(dict)

        def keep(resources: Iterable[Json]) -> None:
            for resource in resources:
                if (key := (identifier_of(resource) or "").partition("-")[0]) in expected:
                    found[key][resource["resourceType"], resource["id"]] = resource

        # No panel means nothing else either, which settles a first sync in one search.
        keep(self._observations(f"{key}-{PANEL}" for key in expected))
        panels = [panel for resources in found.values() for panel in resources.values()]
        keep(self._observations([each for key in found for each in expected[key] if each != f"{key}-{PANEL}"]))
        have = {place for resources in found.values() for place in resources}
        for element, kind in (("hasMember", "Observation"), ("derivedFrom", "QuestionnaireResponse")):
            ids = [name for name in self._referenced(panels, element, kind) if (kind, name) not in have]
            keep(self._client.fetch(kind, ids, expected=ids) if kind in kinds else ())
        if "Provenance" in kinds:
            try:
                keep(self._client.search_any("Provenance", "target", (f"Observation/{p['id']}" for p in panels)))
            except ServerError as error:
                if error.status != 400:
                    raise
                keep(self._client.search_any("Provenance", "_id", [resource_id(f"{k}-{PROVENANCE}") for k in found]))
        return {key: list(resources.values()) for key, resources in found.items()}

    def _observations(self, identifiers: Iterable[str]) -> Iterable[Json]:
        if self.can_search("Observation"):
            return self._client.search_any(
                "Observation", "identifier", (token(IDENTIFIER_SYSTEM, i) for i in identifiers)
            )
        return self._client.search_any("Observation", "_id", map(resource_id, identifiers))

    def _referenced(self, panels: list[Json], element: str, kind: str) -> list[str]:
        targets = [local(link.get("reference", ""), self._client.base) for p in panels for link in p.get(element, ())]
        return [target.removeprefix(f"{kind}/") for target in targets if target.startswith(f"{kind}/")]

    def _probe(self, kind: str) -> bool:
        try:
            return not next(
                self._client.pages(kind, [("identifier", token(IDENTIFIER_SYSTEM, "none")), ("_count", "1")])
            )
        except ServerError as error:
            if error.status == 400:
                return False
            raise


def local(reference: str, base: str) -> str:
    """Some servers hand references back with their own address, or with a version."""
    return reference.removeprefix(f"{base}/").partition("/_history/")[0]
