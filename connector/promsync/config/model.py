"""Every key of promsync.toml. docs/reference.md describes them."""

import re
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, field_validator, model_validator

from promsync.config.values import Duration, LocalPath, Secret, Url, Zone, is_loopback
from promsync.dates import DateOrder
from promsync.errors import InputError
from promsync.files.documents import read_toml
from promsync.instruments.extensions import BASE
from promsync.redcap.mapping import Code, FieldName
from promsync.schema import Section, parse_section

_OVERLAP = timedelta(minutes=10)


class SmartAuth(Section):
    type: Literal["smart"]
    client_id: str
    private_key: Secret
    key_id: str | None = None
    jwks_url: Url | None = None
    token_url: Url | None = None
    scope: str | None = None


class OAuth2Auth(Section):
    type: Literal["oauth2"]
    client_id: str
    client_secret: Secret
    token_url: Url
    scope: str | None = None
    secret_in: Literal["header", "body"] = "header"


class BearerAuth(Section):
    type: Literal["bearer"]
    token: Secret


class BasicAuth(Section):
    type: Literal["basic"]
    username: str
    password: Secret


Auth = Annotated[SmartAuth | OAuth2Auth | BearerAuth | BasicAuth, Field(discriminator="type")]


class Server(Section):
    url: Url
    allow_http: bool = False
    ca_file: LocalPath | None = None
    client_cert: LocalPath | None = None
    client_key: LocalPath | None = None
    timeout: Duration = Field(timedelta(seconds=60), gt=timedelta())
    retries: int = Field(4, ge=0, le=20)
    backoff: Duration = timedelta(seconds=0.5)

    @model_validator(mode="after")
    def _safe(self) -> Self:
        for url in filter(None, (self.url, getattr(getattr(self, "auth", None), "token_url", None))):
            parts = urlsplit(url)
            if parts.scheme == "http" and not self.allow_http and not is_loopback(parts.hostname or ""):
                raise ValueError(
                    "a url is plain HTTP, which anyone on the way can read; use https, or set allow_http = true"
                )
        for key in ("ca_file", "client_cert", "client_key"):
            if (path := getattr(self, key)) and not path.exists():
                raise ValueError(f"{key}: {path} does not exist")
        if self.client_key and not self.client_cert:
            raise ValueError("client_key needs client_cert")
        return self


class FhirServer(Server):
    auth: Auth | None = None


class RedcapSourceConfig(Server):
    type: Literal["redcap"]
    token: Secret
    timezone: Zone
    id: str | None = None
    overlap: Duration = _OVERLAP
    batch_size: int = Field(100, ge=1, le=500)
    requests_per_minute: int = Field(240, ge=1)

    @field_validator("url")
    @classmethod
    def _api_address(cls, url: str) -> str:
        if not url.rstrip("/").endswith("/api"):
            raise ValueError("must end in /api/, as the project's API page shows it")
        return url.rstrip("/") + "/"


class FhirSourceConfig(FhirServer):
    type: Literal["fhir"]
    id: str | None = None
    overlap: Duration = _OVERLAP
    page_size: int = Field(500, ge=1, le=10_000)
    search: dict[str, str] = Field(default_factory=dict)


class FileSourceConfig(Section):
    type: Literal["file"]
    path: LocalPath
    id: str | None = None
    dictionary: LocalPath | None = None
    timezone: Zone | None = None
    encoding: str | None = None
    sheet: str | None = None
    record_id: FieldName | None = None
    date_order: DateOrder | None = None
    missing_codes: list[Code] = Field(default_factory=list)


class Resources(Section):
    layout: Literal["panel", "components"] = "panel"
    provenance: bool = False


class FhirSinkConfig(FhirServer, Resources):
    type: Literal["fhir"]
    write: Literal["auto", "identifier", "id"] = "auto"
    bundle_size: int = Field(100, ge=1)
    same_ids: bool = False


class RedcapSinkConfig(Section):
    type: Literal["redcap"]


class FileSinkConfig(Resources):
    type: Literal["file"]
    path: LocalPath


class PatientConfig(Section):
    system: str = Field(pattern=r"^[A-Za-z][\w+.-]*:\S+$")
    field: FieldName | None = None
    subject: Literal["patient", "identifier"] = "patient"


SinkConfig = FhirSinkConfig | RedcapSinkConfig | FileSinkConfig


class JobConfig(Section):
    instruments: list[str] = Field(min_length=1)
    source: RedcapSourceConfig | FhirSourceConfig | FileSourceConfig = Field(discriminator="type")
    sinks: list[Annotated[SinkConfig, Field(discriminator="type")]] = Field(min_length=1)
    patient: PatientConfig | None = None
    also_score: list[Literal["unverified", "incomplete", "in-progress", "stopped"]] = Field(default_factory=list)
    measurements: bool = False
    full_every: Duration | None = timedelta(days=1)
    every: Duration = Field(timedelta(minutes=15), ge=timedelta(seconds=1))
    hook_secret: Secret | None = None

    @field_validator("full_every", mode="before")
    @classmethod
    def _never(cls, given: object) -> object:
        return None if given == "never" else given

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        kinds = [sink.type for sink in self.sinks]
        if "redcap" in kinds and self.source.type != "redcap":
            raise ValueError('sinks: type = "redcap" writes to the source\'s project, so the source must be REDCap')
        if "fhir" in kinds and self.source.type == "redcap" and not self.patient:
            raise ValueError("patient: add this table, with field and system, to say which Patient a record belongs to")
        places = [(sink.type, str(getattr(sink, "url", getattr(sink, "path", ""))).rstrip("/")) for sink in self.sinks]
        if len(set(places)) < len(places):
            raise ValueError("sinks: the same sink is listed twice; remove one")
        return self


class ServeConfig(Section):
    host: str = "127.0.0.1"
    port: int = Field(default=8080, ge=0, le=65535)
    token: Secret | None = None


class Config(Section):
    format: Literal[1] = 1
    state: LocalPath = Field(Path("promsync.sqlite"), validate_default=True)
    canonical_base: Annotated[Url, AfterValidator(lambda url: url.rstrip("/"))] = BASE
    serve: ServeConfig = Field(default_factory=ServeConfig)
    jobs: dict[str, JobConfig] = Field(min_length=1)
    _folder: Path = Path()

    def model_post_init(self, context: Path | None, /) -> None:
        self._folder = context or Path()

    @property
    def folder(self) -> Path:
        """Paths in the config start from here."""
        return self._folder

    @field_validator("jobs")
    @classmethod
    def _distinct_jobs(cls, jobs: dict[str, JobConfig]) -> dict[str, JobConfig]:
        if odd := [name for name in jobs if not re.fullmatch(r"\w[\w.-]{0,63}", name)]:
            raise ValueError(f"the name {odd[0]} may have only letters, digits, dots, dashes and underscores")
        folders = [sink.path.resolve() for job in jobs.values() for sink in job.sinks if sink.type == "file"]
        if len(set(folders)) < len(folders):
            raise ValueError("two file sinks share a path, and would overwrite each other; give each its own")
        return jobs

    def select(self, names: list[str] | None) -> list[str]:
        if unknown := [name for name in names or () if name not in self.jobs]:
            raise InputError(f"there is no job {unknown[0]}; the config has {', '.join(self.jobs)}")
        return list(dict.fromkeys(names or self.jobs))


def load_config(path: Path) -> Config:
    if not path.exists():
        raise InputError(f"{path} does not exist; write one with `promsync init`, or give --config")
    return parse_section(Config, _with_plain_types(read_toml(path)), str(path), path.parent)


def _with_plain_types(value: Any) -> Any:
    """People write type = "REDCap", as the product spells its name."""
    if isinstance(value, dict):
        return {
            k: v.strip().lower() if k == "type" and isinstance(v, str) else _with_plain_types(v)
            for k, v in value.items()
        }
    return list(map(_with_plain_types, value)) if isinstance(value, list) else value
