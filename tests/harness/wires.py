"""A proxy between a client and a real server, which a test can cut, slow down or narrow."""

import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

_PASSED = ("Content-Type", "Cache-Control", "If-None-Match", "X-Gmcp-Client")


class _Relay(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def relay(self):
        wire, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fields, content, headers = None, b"", {}
        with suppress(ValueError):
            fields = json.loads(body)
        status = wire.refusal(self.path, fields)
        if not status:
            sent = {name: self.headers[name] for name in _PASSED if name in self.headers}
            answer = wire.http.request(self.command, self.path, content=body, headers=sent)
            status, content = answer.status_code, answer.content
            headers = {
                name: value for name, value in answer.headers.items() if name.startswith(("x-", "etag"))
            }
        with suppress(OSError):
            self.send_response(status)
            for name, value in (headers | {"Content-Length": len(content)}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

    do_GET = do_POST = do_DELETE = relay

    def log_message(self, *_):
        pass


class Wire(ThreadingHTTPServer):
    def __init__(self, server):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.http, self.url = server.http, f"http://127.0.0.1:{self.server_port}"
        # Takes a request's path and body, and may give the status to answer it with.
        self.refusal = lambda path, body: None

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01]).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    @contextmanager
    def cut(self):
        before, self.refusal = self.refusal, lambda path, body: 502
        yield
        self.refusal = before
