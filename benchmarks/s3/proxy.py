"""An HTTP proxy in front of an S3 server. It logs each request, and can delay it or fail it."""

import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, BinaryIO, Self
from urllib.parse import parse_qs, unquote

_PIECE = 2**18
_HANGS_UP = ("no answer", "lost answer", "half an answer")


@dataclass
class Request:
    method: str  # HTTP's, or LIST. Removing many objects at once is a POST.
    key: str  # without the bucket; for a LIST, the prefix
    query: str
    sent: int  # bytes of its body
    began: float
    ended: float = float("inf")
    received: int = 0  # bytes of its answer's body
    status: int = 0


def depth(requests: Iterable[Request]) -> int:
    """The most requests of which each began after the one before it had ended."""
    count, free = 0, float("-inf")
    for request in sorted(requests, key=lambda each: each.ended):
        if request.began >= free:
            count, free = count + 1, request.ended
    return count


class Proxy(socketserver.ThreadingTCPServer):
    """`fails` gets a method, and a path followed by the start of the body.

    It answers False, True (a 503), "refused" (a 403), "no answer", "lost answer" (the server
    does get the request) or "half an answer".
    """

    daemon_threads, request_queue_size = True, 1024

    def __init__(self, behind: int, delay: float = 0) -> None:
        super().__init__(("127.0.0.1", 0), _Relay)
        self.behind, self.delay = behind, delay
        self.log: list[Request] = []
        self.fails: Callable[[str, str], object] = lambda method, path: False
        self.endpoint = f"http://127.0.0.1:{self.server_address[1]}"

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()


class _Relay(socketserver.StreamRequestHandler):
    """One client's connection, and one to the server for as long as the server keeps it."""

    server: Proxy
    disable_nagle_algorithm = True
    _upstream: Any = None

    def handle(self) -> None:
        self._used = 0.0
        with suppress(OSError):
            while (head := _head(self.rfile)) and self._relay(head):
                pass
        self._hang_up()

    def _relay(self, head: list[bytes]) -> bool:
        """Whether the client's connection stays open."""
        method, path, _ = head[0].decode().split()
        size = int(_field(head, b"content-length") or 0)
        start = self.rfile.read(min(size, 300))
        self.server.log.append(request := _described(method, path, size))
        failure = self.server.fails(method, path + start.decode("latin-1"))
        time.sleep(self.server.delay)
        if failure and failure not in _HANGS_UP[1:]:
            _copy(self.rfile, len, size - len(start))
            request.ended = time.monotonic()
            if failure != "no answer":
                request.status = 403 if failure == "refused" else 503
                page = b"<html>It failed</html>" * (method != "HEAD")
                answer = b"HTTP/1.1 %d No\r\nContent-Length: %d\r\n\r\n"
                self.wfile.write(answer % (request.status, len(page)) + page)
            return failure != "no answer"
        send, answers = self._connected()
        send(b"".join(head) + start)
        _copy(self.rfile, send, size - len(start))
        self._answer(request, answers, failure)
        return not failure

    def _answer(self, request: Request, answers: BinaryIO, failure: object) -> None:
        if not (head := _head(answers)):
            raise ConnectionError
        request.status, request.ended = int(head[0].split()[1]), time.monotonic()
        if failure == "lost answer":
            return
        send, size = self.connection.sendall, int(_field(head, b"content-length") or 0)
        is_chunked = request.method != "HEAD" and _field(head, b"transfer-encoding")
        request.received = 0 if request.method == "HEAD" else size // (2 if failure else 1)
        send(b"".join(line for line in head if not line.lower().startswith(b"connection:")))
        _copy(answers, send, request.received)
        while is_chunked and not failure:
            size = int(line := answers.readline(), 16)
            request.received += size
            send(line + answers.read(size + 2))
            is_chunked = size > 0
        self._used = time.monotonic()
        if _field(head, b"connection") == b"close":
            self._hang_up()

    def _connected(self) -> tuple[Callable[[Any], object], BinaryIO]:
        if time.monotonic() - self._used > 20:  # the server may have dropped an idle connection
            self._hang_up()
        if not self._upstream:
            opened = socket.create_connection(("127.0.0.1", self.server.behind))
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            self._upstream = opened, opened.makefile("rb")
        return self._upstream[0].sendall, self._upstream[1]

    def _hang_up(self) -> None:
        for each in self._upstream or ():
            each.close()
        self._upstream = None


def _described(method: str, path: str, size: int) -> Request:
    place, _, query = path.partition("?")
    key, asked = unquote(place)[1:].partition("/")[2], parse_qs(query)
    if "list-type" in asked:
        method, key = "LIST", asked.get("prefix", [""])[0]
    return Request(method, key, query, size, time.monotonic())


def _head(stream: Any) -> list[bytes]:
    """The lines up to the blank one, or none if the other side hung up."""
    lines = [stream.readline()]
    while lines[-1].strip():
        lines.append(stream.readline())
    return lines if lines[-1] else []


def _field(head: list[bytes], name: bytes) -> bytes:
    fields = (line.lower().partition(b":") for line in head[1:])
    return next((value.strip() for key, _, value in fields if key == name), b"")


def _copy(source: Any, send: Callable[[Any], object], size: int) -> None:
    piece = memoryview(bytearray(min(size, _PIECE)))
    while size:
        if not (count := source.readinto(piece[:size])):
            raise ConnectionError
        send(piece[:count])
        size -= count
