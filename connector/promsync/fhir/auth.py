"""Signing in to a FHIR server."""

import base64
import hashlib
import re
import time
import uuid
from collections.abc import Callable
from typing import Any, Protocol
from urllib.parse import quote_plus

import jwt
import orjson
import requests
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from jwt.algorithms import ECAlgorithm, RSAAlgorithm

from promsync.errors import InputError, ServerError
from promsync.instruments.extensions import Json
from promsync.transport import TransientError, Transport, address, origin, retry_after, status_error

_OAUTH_ERRORS = ("invalid_client", "invalid_grant", "invalid_request", "invalid_scope", "unauthorized_client")
Proof = Callable[[str], tuple[dict[str, str], str | None]]
"""Given the token URL: the form fields and the Authorization header that prove who we are."""


class Credentials(Protocol):
    def header(self) -> str: ...

    def forget(self) -> bool:
        """Drop a token that was refused. False if there is no other to try."""


def basic_header(username: str, password: str) -> str:
    return "Basic " + base64.b64encode(f"{username}:{password}".encode()).decode()


def is_header_safe(token: Any) -> bool:
    return isinstance(token, str) and bool(re.fullmatch(r"[!-~]+", token))


def with_header(header: str | None) -> Callable[[requests.PreparedRequest], requests.PreparedRequest]:
    """Always passed as `auth`, or requests would add whatever it finds in ~/.netrc."""

    def apply(request: requests.PreparedRequest) -> requests.PreparedRequest:
        if header:
            request.headers["Authorization"] = header
        return request

    return apply


class FixedCredentials:
    def __init__(self, header: str) -> None:
        self._header = header

    def header(self) -> str:
        return self._header

    def forget(self) -> bool:
        return False


class SigningKey:
    def __init__(self, pem: str, key_id: str | None) -> None:
        try:
            key = load_pem_private_key(pem.encode(), password=None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise InputError("private_key must be an unencrypted private key in PEM form") from None
        self._key: rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey
        if isinstance(key, rsa.RSAPrivateKey) and key.key_size >= 2048:
            self._key, algorithm, public = key, "RS384", RSAAlgorithm.to_jwk(key.public_key(), as_dict=True)
        elif isinstance(key, ec.EllipticCurvePrivateKey) and isinstance(key.curve, ec.SECP384R1):
            self._key, algorithm, public = key, "ES384", ECAlgorithm.to_jwk(key.public_key(), as_dict=True)
        else:
            raise InputError("private_key must be RSA of 2048 bits or more (for RS384), or EC on P-384 (for ES384)")
        public.pop("key_ops", None)
        thumbprint = hashlib.sha256(orjson.dumps(public, option=orjson.OPT_SORT_KEYS)).digest()  # RFC 7638
        key_id = key_id or base64.urlsafe_b64encode(thumbprint).decode().rstrip("=")
        self.jwk: Json = {**public, "kid": key_id, "alg": algorithm, "use": "sig"}

    def proof(self, client_id: str, jwks_url: str | None) -> Proof:
        def prove(token_url: str) -> tuple[dict[str, str], None]:
            claims = {
                "iss": client_id,
                "sub": client_id,
                "aud": token_url,
                "exp": int(time.time()) + 240,
                "jti": str(uuid.uuid4()),
            }
            headers = {"kid": self.jwk["kid"], **({"jku": jwks_url} if jwks_url else {})}
            return {
                "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
                "client_assertion": jwt.encode(claims, self._key, self.jwk["alg"], headers),
            }, None

        return prove


def secret_proof(client_id: str, secret: str, in_body: bool) -> Proof:
    if in_body:
        return lambda _: ({"client_id": client_id, "client_secret": secret}, None)
    return lambda _: ({}, basic_header(quote_plus(client_id), quote_plus(secret)))


class ClientCredentials:
    """The OAuth2 grant that SMART Backend Services also uses. A token is renewed before it runs out."""

    def __init__(self, base: str, transport: Transport, proof: Proof, scope: str | None, token_url: str | None) -> None:
        self._base, self._transport, self._proof, self._scope, self._token_url = (
            base,
            transport,
            proof,
            scope,
            token_url,
        )
        self._token, self._renew_at = "", 0.0

    def header(self) -> str:
        if not self._token or time.monotonic() >= self._renew_at:
            self._sign_in(self._token_url or self._discover())
        return f"Bearer {self._token}"

    def forget(self) -> bool:
        self._token = ""
        return True

    def _discover(self) -> str:
        url = self._call("GET", f"{self._base}/.well-known/smart-configuration", None, None).get("token_endpoint")
        if not isinstance(url, str):
            raise ServerError(f"{address(self._base)} does not name its token endpoint; set auth.token_url")
        if origin(url) != origin(self._base):
            raise ServerError(
                f"{address(self._base)} names a token endpoint on another origin ({address(url)}). "
                "Credentials go there only if you set auth.token_url to it"
            )
        self._token_url = url
        return url

    def _sign_in(self, url: str) -> None:
        fields, header = self._proof(url)
        form = {"grant_type": "client_credentials", **fields, **({"scope": self._scope} if self._scope else {})}
        asked = time.monotonic()
        reply = self._call("POST", url, form, header)
        if not is_header_safe(reply.get("access_token")):
            raise TransientError(f"the token endpoint {address(url)} sent no access token")
        life = str(reply.get("expires_in"))
        self._token, self._renew_at = (reply["access_token"], asked + 0.8 * (int(life) if life.isdecimal() else 300))

    def _call(self, method: str, url: str, form: dict[str, str] | None, header: str | None) -> Json:
        who, transport = f"the sign-in at {address(url)}", self._transport
        reply = requests.request(
            method,
            url,
            data=form,
            headers={"Accept": "application/json"},
            auth=with_header(header),
            verify=transport.verify,
            **transport.arguments,
        )
        try:
            body = dict(orjson.loads(reply.content))
        except (ValueError, TypeError):
            body = {}
        if reply.status_code == 200 and body:
            return body
        code = f"{body['error']}; " if body.get("error") in _OAUTH_ERRORS else ""
        remedy = "check client_id, the key or secret, and scope" if form else "set auth.token_url"
        failure = status_error(
            who, 502 if reply.status_code == 200 else reply.status_code, code + remedy, retry_after(reply)
        )
        failure.status = None  # It says nothing about the FHIR request that needed the token.
        raise failure
