"""Who may call the service, and how much they may send."""

import base64
import hashlib
import hmac

from fastapi import HTTPException, Request

from promsync.config.values import is_loopback

MAX_BODY_BYTES = 2 << 20


def same_secret(given: str, expected: str) -> bool:
    """In constant time. Hashing first hides the length too."""
    digests = [hashlib.sha256(text.encode(errors="replace")).digest() for text in (given, expected)]
    return hmac.compare_digest(*digests)


def presented_token(request: Request) -> str:
    """A bearer token; or the password of Basic, which is how a browser can send one."""
    scheme, _, value = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(value).decode().partition(":")[2]
        except ValueError:
            return ""
    return value.strip() if scheme.lower() == "bearer" else ""


def require_token(request: Request, token: str | None) -> None:
    if token is None:
        # Without this, a web page could reach us by pointing its own name at 127.0.0.1.
        if not is_loopback(request.url.hostname or ""):
            raise HTTPException(403, "Set serve.token to reach this service by any name but localhost.")
    elif not same_secret(presented_token(request), token):
        raise HTTPException(
            401, "Send the token as a bearer token, or as the password.", {"WWW-Authenticate": 'Basic realm="promsync"'}
        )


def refuse_large(request: Request, size: int = 0) -> None:
    declared = request.headers.get("content-length", "")
    if max(size, int(declared) if declared.isdecimal() else 0) > MAX_BODY_BYTES:
        raise HTTPException(413, f"The body is over the limit of {MAX_BODY_BYTES >> 20} MiB.", {"Connection": "close"})


async def read_body(request: Request) -> bytes:
    refuse_large(request)
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        refuse_large(request, len(body))
    return bytes(body)
