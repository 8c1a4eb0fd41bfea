"""Test a job against its servers, changing nothing."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Literal

from promsync.errors import InputError, ServerError
from promsync.exchange import Delivery, response_key
from promsync.fhir.sink import FhirSink
from promsync.files.sink import FolderSink
from promsync.redcap.fit import unmapped_choices
from promsync.redcap.sink import RedcapSink
from promsync.redcap.source import RedcapSource
from promsync.redcap.targets import decimals
from promsync.sync.history import read_status
from promsync.sync.run import Job

Level = Literal["ok", "warning", "config", "server"]
Findings = Iterator[tuple[Level, str]]


@dataclass(frozen=True)
class Finding:
    level: Level
    """`config` and `server` are failures, named for where the fault lies."""
    subject: str
    text: str


def check_job(job: Job) -> Iterator[Finding]:
    sample: list[Delivery] = []
    yield from _run("state", partial(_check_state, job))
    findings = list(_run("source", partial(_check_source, job, sample)))
    yield from findings
    source_works = all(finding.level in ("ok", "warning") for finding in findings)
    for sink in job.sinks:
        if isinstance(sink, FhirSink):
            yield from _run(sink.name, partial(_check_fhir, sink, sample))
        elif isinstance(sink, FolderSink):
            yield from _run(sink.name, partial(_check_folder, sink))
        elif isinstance(sink, RedcapSink) and source_works:
            yield from _run(sink.name, partial(_check_targets, sink))


def _run(subject: str, check: Callable[[], Findings]) -> Iterator[Finding]:
    try:
        yield from (Finding(level, subject, text) for level, text in check())
    except (InputError, ServerError) as error:
        level: Level = "server" if isinstance(error, ServerError) else "config"
        yield from (Finding(level, subject, line) for line in str(error).splitlines())


def _check_state(job: Job) -> Findings:
    read_status(job.state, job.name, runs=0, reveal=False, most_held=0)
    yield from _check_writable(job.state.parent)


def _check_folder(sink: FolderSink) -> Findings:
    sink.open()
    yield from _check_writable(sink.folder)


def _check_writable(folder: Path) -> Findings:
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not a folder that this user can write to; choose another path")
    yield "ok", f"{folder} can be written"


def _check_source(job: Job, sample: list[Delivery]) -> Findings:
    source = job.source
    source.open()
    for batch in islice(source.read(None, []), 1):
        sample += [Delivery.of(response_key(source.id, response), response) for response in batch.responses[:100]]
    problems = [d.response.problem for d in sample if d.response and d.response.problem]
    yield (
        "ok",
        f"{source.id} can be read; "
        f"{sum(d.result is not None for d in sample)} of the first {len(sample)} responses score",
    )
    if not sample:
        yield ("warning", "no response was found; check the instruments, their aliases, and the account's rights")
    if problems:
        yield "warning", f"{len(problems)} would be held (`sync --dry-run` names them), such as: {problems[0]}"
    if isinstance(source, RedcapSource):
        yield from _check_project(source)


def _check_project(source: RedcapSource) -> Findings:
    client = source.client
    for mapping in source.mappings:
        yield "ok", f"{mapping.plan.name}: the fields and codes of {mapping.form} fit"
        for entry in mapping.items:
            field = client.dictionary.field_of(entry.field)
            if field and (
                codes := [code for code in unmapped_choices(entry, field) if code not in client.missing_codes]
            ):
                yield (
                    "warning",
                    f"{field.name}: the code {', '.join(codes)} would hold a response; "
                    'map it in `codes`, to "" if it means unanswered',
                )
        if not mapping.date:
            yield (
                "warning",
                f"{mapping.form} has no date field, so only a submitted survey will have a date; map one with `date`",
            )
        elif (other := client.dictionary.fields[mapping.date].form) != mapping.form and (
            {other, mapping.form} & client.repeating_forms
        ):
            yield (
                "warning",
                f"{mapping.date} is on {other}, whose instances are not those of {mapping.form}, "
                "so it dates nothing; map a date on that form",
            )
    try:
        logged = client.newest_log_time()
    except (ServerError, ValueError, KeyError):
        logged = None
    if logged is None:
        yield ("warning", "timezone cannot be confirmed without the Logging right; ask the REDCap administrator for it")
    elif abs(logged - client.time.astimezone(source.zone).replace(tzinfo=None)) > timedelta(minutes=10):
        yield (
            "config",
            f"timezone: the server's clock shows {logged:%H:%M}, which is not the time in {source.zone}; "
            "edits would be missed",
        )
    else:
        yield "ok", f"the server's clock agrees with {source.zone}"


def _check_targets(sink: RedcapSink) -> Findings:
    sink.open()
    fields = [field for targets in sink.targets.values() for field in targets.values()]
    yield "ok", f"{len(fields)} score fields can take their scores"
    if coarse := [field.name for field in fields if decimals(field) in (0, 1)]:
        yield (
            "warning",
            f"{', '.join(coarse)} will be rounded to fewer than two decimals; validate as `number` to keep them",
        )
    if sink.may_import():
        yield "ok", "the token may import"
    else:
        yield "server", "the token may not import; give its user the API Import/Update right"


def _check_fhir(sink: FhirSink, sample: Sequence[Delivery]) -> Findings:
    client, capabilities = sink.client, sink.client.capabilities
    if capabilities is None:
        yield "warning", "it publishes no CapabilityStatement, so its abilities were probed"
    elif not any(interaction.get("code") == "transaction" for interaction in capabilities.get("interaction", ())):
        yield (
            "warning",
            "it does not declare transactions, which every write needs; ask whether they can be turned on",
        )
    for kind in sink.kinds:
        capability, conditional = client.capability(kind), sink.stored.is_conditional(kind)
        if capabilities is not None and capability is None:
            yield "warning", f"it does not list {kind}; some servers store it all the same"
        elif capability and "update" not in [
            each.get("code") for each in capability.get("interaction", [{"code": "update"}])
        ]:
            yield "server", f"it does not allow updates of {kind}, so a score could never be corrected"
        elif capability and not conditional and capability.get("updateCreate") is False:
            yield "config", f'it does not take our ids for {kind}; set write = "identifier"'
        next(client.pages(kind, [("_id", "promsync-check")]))
        yield "ok", f"{kind} can be searched, and will be written by {'identifier' if conditional else 'id'}"
    parcels = sink.prepare([delivery for delivery in sample if delivery.result])
    if holds := [parcel.hold for parcel in parcels if parcel.hold]:
        hint = "; check patient.system and patient.field" if len(holds) == len(parcels) else ""
        yield "warning", f"{len(holds)} of {len(parcels)} responses would be held, such as: {holds[0]}{hint}"
    elif parcels:
        yield "ok", f"all {len(parcels)} responses tried have their patient"
