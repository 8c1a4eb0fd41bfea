"""Build a job's source and sinks for one run. Nothing is called or written until the run starts."""

import os
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from zoneinfo import ZoneInfo

import orjson

from promsync.config.model import Config, FhirSinkConfig, FileSinkConfig, JobConfig
from promsync.errors import InputError
from promsync.fhir.packing import Origin
from promsync.fhir.resources import ResourceOptions
from promsync.fhir.responses import ResponseReader
from promsync.fhir.sink import FhirSink
from promsync.fhir.source import FhirSource
from promsync.files import catalog
from promsync.files.options import ReadOptions
from promsync.files.sink import FolderSink
from promsync.files.source import FileSource
from promsync.jobs.claims import refuse_anothers_id
from promsync.jobs.connect import fhir_client, redcap_client
from promsync.redcap.mapping import Mapping
from promsync.redcap.sink import RedcapSink
from promsync.redcap.source import RedcapSource
from promsync.sync.protocols import Sink, Source
from promsync.sync.run import Job
from promsync.transport import address
from promsync.version import __version__

# Changing one of these changes nothing that a sink holds, so it is no reason to reread everything.
_OPERATIONAL = {"auth", "token", "allow_http", "ca_file", "client_cert", "client_key", "timeout", "retries", "backoff"}
_OPERATIONAL |= {"overlap", "batch_size", "page_size", "bundle_size", "requests_per_minute", "path", "dictionary"}


def load_instruments(config: Config, name: str) -> list[Mapping]:
    job = config.jobs[name]
    try:
        mappings = [catalog.load(each, config.folder, config.canonical_base) for each in job.instruments]
        if job.source.type == "fhir":
            ResponseReader([mapping.plan for mapping in mappings])
    except InputError as error:
        raise InputError("\n".join(f"jobs.{name}.instruments: {line}" for line in str(error).splitlines())) from None
    # Versions of one instrument are told apart by a response's own words, or by their REDCap forms.
    told_apart = Counter((m.plan.name, m.form, "" if job.source.type == "redcap" else m.plan.version) for m in mappings)
    if twice := [key[0] for key, count in told_apart.items() if count > 1]:
        raise InputError(f"jobs.{name}.instruments: {twice[0]} is listed twice for one form; remove one")
    return mappings


@contextmanager
def build_job(
    config: Config, name: str, mappings: Sequence[Mapping], stop: threading.Event, *, validate: bool = False
) -> Iterator[Job]:
    job = config.jobs[name]
    with ExitStack() as stack:
        source = stack.enter_context(build_source(job, name, mappings, stop))
        sinks: list[Sink] = []
        plans = [mapping.plan for mapping in mappings]
        for number, settings in enumerate(job.sinks, 1):
            if settings.type == "redcap":
                assert isinstance(source, RedcapSource)
                sinks.append(RedcapSink(source))
                continue
            origin = _origin(config, name, source, settings)
            options = ResourceOptions(settings.layout, job.measurements, settings.provenance, validate)
            if settings.type == "file":
                label = (
                    os.path.relpath(settings.path, config.folder)
                    if settings.path.is_relative_to(config.folder)
                    else str(settings.path)
                )
                sinks.append(stack.enter_context(closing(FolderSink(settings.path, label, origin, plans, options))))
                continue
            looks_up = bool(job.patient and job.patient.subject == "patient")
            scopes = [
                "Observation.crus",
                *(["Patient.rs"] if looks_up else []),
                *(["Provenance.crus"] if settings.provenance else []),
            ]
            scopes.append("QuestionnaireResponse.rs" if origin.on_server else "QuestionnaireResponse.crus")
            client = fhir_client(
                settings, f"jobs.{name}.sinks[{number}]", stop, " ".join(f"system/{s}" for s in scopes)
            )
            stack.callback(client.close)
            sinks.append(
                FhirSink(
                    client,
                    origin,
                    plans,
                    options,
                    mode=settings.write,
                    bundle_size=settings.bundle_size,
                    look_up_patients=looks_up,
                )
            )
        yield Job(
            name,
            config.state,
            source,
            sinks,
            [plan.name for plan in plans],
            _settings(job, mappings, sinks),
            job.full_every,
            partial(refuse_anothers_id, source) if job.source.type == "file" and not job.source.id else None,
        )


@contextmanager
def build_source(job: JobConfig, name: str, mappings: Sequence[Mapping], stop: threading.Event) -> Iterator[Source]:
    with ExitStack() as stack:
        yield _source(job, name, mappings, stop, stack)


def _source(job: JobConfig, name: str, mappings: Sequence[Mapping], stop: threading.Event, stack: ExitStack) -> Source:
    settings, key = job.source, f"jobs.{name}.source"
    field, system = (job.patient.field or "", job.patient.system) if job.patient else (None, None)
    if settings.type == "redcap":
        return RedcapSource(
            redcap_client(settings, key, stop),
            mappings,
            zone=ZoneInfo(settings.timezone),
            overlap=settings.overlap,
            batch_size=settings.batch_size,
            also_score=job.also_score,
            patient_field=field,
            writes_back=any(sink.type == "redcap" for sink in job.sinks),
            source_id=settings.id,
        )
    if settings.type == "fhir":
        scope = "system/QuestionnaireResponse.rs" + (" system/Patient.rs" if system else "")
        return FhirSource(
            stack.enter_context(closing(fhir_client(settings, key, stop, scope))),
            ResponseReader([mapping.plan for mapping in mappings], job.also_score),
            overlap=settings.overlap,
            page_size=settings.page_size,
            search=list(settings.search.items()),
            patient_system=system,
            source_id=settings.id,
        )
    options = ReadOptions(
        for_sync=True,
        dictionary=settings.dictionary,
        encoding=settings.encoding,
        sheet=settings.sheet,
        record_id=settings.record_id,
        date_order=settings.date_order,
        zone=ZoneInfo(settings.timezone) if settings.timezone else None,
        missing_codes=settings.missing_codes,
        also_score=job.also_score,
        patient_field=field,
        patient_system=system,
    )
    return FileSource(settings.path, mappings, options, settings.id or f"file:{name}")


def _origin(config: Config, name: str, source: Source, sink: FhirSinkConfig | FileSinkConfig) -> Origin:
    job, siblings = config.jobs[name], config.jobs.keys() - {name}
    home = job.source.url.rstrip("/") if job.source.type == "fhir" else None
    at_home = home and sink.type == "fhir" and (sink.same_ids or address(sink.url) == address(home))
    system = job.patient.system if job.patient else None
    sink_address = address(sink.url) if sink.type == "fhir" and not sink.same_ids else None
    return Origin(name, siblings, lambda: source.id, home is not None, None if at_home else home, system, sink_address)


def _settings(job: JobConfig, mappings: Sequence[Mapping], sinks: Sequence[Sink]) -> str:
    servers = [part.model_dump(mode="json", exclude=_OPERATIONAL) for part in (job.source, *job.sinks)]
    instruments = [
        (
            m.plan.questionnaire,
            m.plan.base,
            m.plan.aliases,
            m.form,
            m.date,
            dict(m.scores),
            [(e.item.link_id, e.field, e.codes) for e in m.items],
        )
        for m in mappings
    ]
    own = job.model_dump(mode="json", include={"patient", "also_score", "measurements"})
    return orjson.dumps([__version__, own, servers, instruments, [sink.name for sink in sinks]]).decode()
