"""An origin that answers as a test tells it to, and remembers what it was asked."""

import socket
import socketserver
import ssl
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from processes import LOOPBACK


@dataclass(frozen=True)
class Request:
    method: str
    target: str
    # By lower-case name.
    headers: dict[str, str]


@dataclass(frozen=True)
class Reply:
    """Its lines are `Name: value`. A status of 0 hangs up instead."""

    lines: Sequence[str] = ()
    status: int = 200
    body: bytes = b""
    chunked: bool = False
    # Sent first, as they are.
    interim: bytes = b""
    before_start: Callable[[], object] | None = None
    # Called before the last byte. If it returns False, that byte never comes.
    before_end: Callable[[], object] | None = None
    # The bytes in each piece of the message, and the seconds between two.
    pace: tuple[int, float] | None = None


@dataclass
class Origin:
    answer: Callable[[Request], Reply]
    port: int = 0
    requests: int = 0
    body_bytes: int = 0
    lock: threading.Lock = field(default_factory=threading.Lock)

    def serve(self, request: Request, connection: socket.socket) -> bool:
        """Returns whether the connection goes on."""
        reply = self.answer(request)
        body = b"" if request.method == "HEAD" or reply.status in (204, 304) else reply.body
        with self.lock:
            self.requests += 1
            self.body_bytes += len(body)
        if reply.before_start:
            reply.before_start()
        if reply.status == 0:
            return False
        lines = [f"HTTP/1.1 {reply.status} Scripted", *reply.lines]
        if reply.chunked:
            lines.append("Transfer-Encoding: chunked")
            body = b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)
        elif reply.status not in (204, 304):
            lines.append(f"Content-Length: {len(reply.body)}")
        message = reply.interim + "\r\n".join([*lines, "", ""]).encode() + body
        if reply.pace:
            size, pause = reply.pace
            for start in range(0, len(message), size):
                connection.sendall(message[start : start + size])
                time.sleep(pause)
            return True
        if reply.before_end:
            connection.sendall(message[:-1])
            if reply.before_end() is False:
                return False
            message = message[-1:]
        connection.sendall(message)
        return True


@contextmanager
def scripted(
    answer: Callable[[Request], Reply],
    tls: ssl.SSLContext | None = None,
    address: tuple[str, int] = (LOOPBACK, 0),
) -> Iterator[Origin]:
    origin = Origin(answer)

    def converse(connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with (
            suppress(OSError),
            tls.wrap_socket(connection, server_side=True) if tls else connection as stream,
            stream.makefile("rb") as incoming,
        ):
            while first := incoming.readline():
                method, target, _version = first.decode().split()
                headers = {}
                while line := incoming.readline().decode("latin-1").strip():
                    name, value = line.split(":", 1)
                    headers[name.lower()] = value.strip()
                incoming.read(int(headers.get("content-length", 0)))
                if not origin.serve(Request(method, target, headers), stream):
                    break

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            converse(self.request)

    class Server(socketserver.ThreadingTCPServer):
        daemon_threads = True
        request_queue_size = 128

    with Server(address, Handler) as listener:
        origin.port = listener.server_address[1]
        threading.Thread(target=listener.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield origin
        finally:
            listener.shutdown()
