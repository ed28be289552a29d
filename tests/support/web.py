"""A web server for a folder, on loopback, that fails as real ones do."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class Web(ThreadingHTTPServer):
    def __init__(self, folder: Path) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder = folder
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.takes_ranges = True
        self.fault = lambda request: None
        """Gives a status, "cut", "stall" or "drip" for a request that is to go wrong."""
        self.requests: list[_Handler] = []
        self.closing = threading.Event()


class _Handler(BaseHTTPRequestHandler):
    server: Web

    def do_GET(self) -> None:
        self.server.requests.append(self)
        fault, file = self.server.fault(self), self.server.folder / self.path[1:]
        status = fault if isinstance(fault, int) else 200 if file.is_file() else 404
        body = file.read_bytes() if status == 200 else b"An error page."
        part = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if part and status == 200 and self.server.takes_ranges:
            status, body = 206, body[int(part[1]) : int(part[2] or len(body)) + 1]
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Location", "/moved" + self.path)
        self.end_headers()
        if self.command == "GET":
            with suppress(ConnectionError):
                self._send(body, fault)

    do_HEAD = do_GET

    def _send(self, body: bytes, fault: object) -> None:
        step = len(body) // 8 + 1
        for start in range(0, len(body) // 2 if fault in ("cut", "stall") else len(body), step):
            self.wfile.write(body[start : start + step])
            self.server.closing.wait({"drip": 0.2, "cut": 0.02}.get(fault, 0))
        if fault == "stall":
            self.server.closing.wait()

    def log_message(self, *_: object) -> None:
        pass


@contextmanager
def web_server(folder: Path) -> Iterator[Web]:
    with Web(folder) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()
