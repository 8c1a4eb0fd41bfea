"""A small HTTP server on loopback, into which a test can put any fault."""

import json
import threading
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import requests


class Clock:
    """The servers' time, which a test can move on."""

    def __init__(self):
        self.offset = timedelta()

    def now(self):
        return datetime.now(UTC) + self.offset

    def advance(self, **amount):
        self.offset += timedelta(**amount)

    def set(self, moment):
        self.offset = datetime.fromisoformat(moment) - datetime.now(UTC)


@dataclass
class Request:
    method: str
    target: str
    headers: dict
    body: bytes

    @property
    def path(self):
        return urlsplit(self.target).path

    @property
    def query(self):
        return dict(parse_qsl(urlsplit(self.target).query))

    @property
    def form(self):
        return dict(parse_qsl(self.body.decode(), keep_blank_values=True))

    @property
    def json(self):
        return json.loads(self.body)


@dataclass
class Reply:
    status: int = 200
    body: object = b""
    headers: dict = field(default_factory=dict)


HANG_UP = Reply(0)


class Loopback:
    """Subclasses give `handle`. `intercept(request, proceed)` may answer in its place, or around it."""

    prefix = ""

    def __init__(self, clock=None, tls=None):
        self.clock, self.requests, self.intercept = clock or Clock(), [], None
        self.lock = threading.RLock()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.owner = self
        self._server.handle_error = lambda *_: None  # Clients are killed on purpose here.
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}{self.prefix}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def handle(self, request):
        return Reply(404)

    def answer(self, request):
        def proceed():
            with self.lock:
                return self.handle(request)

        self.requests.append(request)
        return self.intercept(request, proceed) if self.intercept else proceed()

    def fail(self, reply, when=lambda _: True, times=10**9):
        """Answer the next matching requests with `reply`, without handling them."""
        left = [times]

        def intercept(request, proceed):
            if left[0] and when(request):
                left[0] -= 1
                return reply
            return proceed()

        self.intercept = intercept


class Proxy(Loopback):
    """Stands before a third-party server, to count its requests or to interfere."""

    prefix = "/fhir"

    def __init__(self, upstream):
        super().__init__()
        self._upstream, self._session = upstream.removesuffix(self.prefix), requests.Session()

    def handle(self, request):
        headers = {name: value for name, value in request.headers.items() if name != "Host"}
        reply = self._session.request(
            request.method, self._upstream + request.target, data=request.body, headers=headers, timeout=120
        )
        return Reply(reply.status_code, reply.content)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        owner = self.server.owner
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        reply = owner.answer(Request(self.command, self.path, dict(self.headers), body))
        if reply is HANG_UP:
            self.close_connection = True
            return
        content = reply.body if isinstance(reply.body, bytes) else json.dumps(reply.body).encode()
        self.send_response_only(reply.status)
        headers = {"Date": format_datetime(owner.clock.now(), usegmt=True), "Content-Length": len(content)}
        for name, value in (headers | reply.headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_PUT = do_DELETE = do_POST

    def log_message(self, *_):
        pass
