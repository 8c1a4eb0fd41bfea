"""The identifiers and ids of what we write. Users have these stored, so none of this may change."""

from hashlib import blake2b

from promsync.instruments.extensions import BASE, Json

# Not under the site's own base: changing that must not make duplicates.
IDENTIFIER_SYSTEM = BASE + "/sid/result"
JOB_TAG_SYSTEM = BASE + "/CodeSystem/job"
PANEL, RESPONSE, PROVENANCE = "panel", "response", "provenance"


def short_hash(text: str) -> str:
    return blake2b(text.encode(), digest_size=6).hexdigest()


def id_prefix(key: str) -> str:
    """With `short_hash(part)` after it, a version 8 UUID."""
    return f"{key[:8]}-{key[8:12]}-8{key[12:15]}-a{key[15:18]}-"


def resource_id(identifier: str) -> str:
    key, _, part = identifier.partition("-")
    return id_prefix(key) + short_hash(part)


def identifier_of(resource: Json) -> str | None:
    """`<key>-<part>`, if the resource is ours. A Provenance can have no identifier, so it has a tag."""
    given = resource.get("identifier") or tags_of(resource)
    for each in given if isinstance(given, list) else [given]:
        if each.get("system") == IDENTIFIER_SYSTEM:
            return str(each.get("value") or each.get("code"))
    return None


def job_tag(source_id: str, job: str) -> Json:
    """Lets a job find its own panels again when its state file is lost."""
    return {"system": JOB_TAG_SYSTEM, "code": short_hash(f"{source_id}\x1f{job}")}


def tags_of(resource: Json) -> list[Json]:
    return list(resource.get("meta", {}).get("tag", ()))


def job_codes(resource: Json) -> set[str | None]:
    return {tag.get("code") for tag in tags_of(resource) if tag.get("system") == JOB_TAG_SYSTEM}
