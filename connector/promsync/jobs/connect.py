"""Clients for the servers that a config names."""

import threading

from promsync.config.model import FhirServer, RedcapSourceConfig, Server, SmartAuth
from promsync.errors import InputError
from promsync.fhir import auth
from promsync.fhir.client import FhirClient
from promsync.redcap.client import RedcapClient
from promsync.transport import Transport


def transport_for(server: Server, stop: threading.Event) -> Transport:
    certificate = str(server.client_cert) if server.client_cert else None
    return Transport(
        timeout=server.timeout.total_seconds(),
        retries=server.retries,
        backoff=server.backoff.total_seconds(),
        verify=str(server.ca_file) if server.ca_file else True,
        client_certificate=(certificate, str(server.client_key)) if certificate and server.client_key else certificate,
        stop=stop,
    )


def redcap_client(server: RedcapSourceConfig, key: str, stop: threading.Event) -> RedcapClient:
    token = server.token.read(f"{key}.token")
    try:
        return RedcapClient(server.url, token, transport_for(server, stop), server.requests_per_minute)
    except InputError as error:
        raise InputError(f"{key}.token: {error}") from None


def signing_key(settings: SmartAuth, key: str) -> auth.SigningKey:
    pem = settings.private_key.read(f"{key}.auth.private_key")
    try:
        return auth.SigningKey(pem, settings.key_id)
    except InputError as error:
        raise InputError(f"{key}.auth.{error}") from None


def fhir_client(server: FhirServer, key: str, stop: threading.Event, scope: str) -> FhirClient:
    """`scope` is what SMART asks for when the config names none."""
    base, transport, settings = server.url.rstrip("/"), transport_for(server, stop), server.auth
    credentials: auth.Credentials | None
    if settings is None:
        credentials = None
    elif settings.type == "smart":
        proof = signing_key(settings, key).proof(settings.client_id, settings.jwks_url)
        credentials = auth.ClientCredentials(base, transport, proof, settings.scope or scope, settings.token_url)
    elif settings.type == "oauth2":
        secret = settings.client_secret.read(f"{key}.auth.client_secret")
        proof = auth.secret_proof(settings.client_id, secret, settings.secret_in == "body")
        credentials = auth.ClientCredentials(base, transport, proof, settings.scope, settings.token_url)
    elif settings.type == "basic":
        credentials = auth.FixedCredentials(
            auth.basic_header(settings.username, settings.password.read(f"{key}.auth.password"))
        )
    else:
        token = settings.token.read(f"{key}.auth.token")
        if not auth.is_header_safe(token):
            raise InputError(f"{key}.auth.token has a space or an odd character in it; give the token alone")
        credentials = auth.FixedCredentials(f"Bearer {token}")
    return FhirClient(base, transport, credentials)
