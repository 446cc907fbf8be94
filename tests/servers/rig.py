"""Tests that each have a proxy of their own, and mostly wait, so that they can run side by side."""

import socket
import tempfile
import unittest
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from example import PROXY, Proxy, proxy
from processes import LOOPBACK, PATIENCE, Response, fetch, wait_until
from scripted import Reply, Request, scripted

MIB = 1 << 20
AT_ONCE = 6


class Rig(unittest.TestCase):
    running: Proxy

    def setUp(self) -> None:
        self.directory = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.asked: list[Request] = []

    def start(
        self,
        answer: Reply | Callable[[Request], Reply],
        *flags: str,
        capacity: int = MIB,
        program: Sequence[str | Path] = (PROXY,),
    ) -> Proxy:
        def note(request: Request) -> Reply:
            self.asked.append(request)
            return answer if isinstance(answer, Reply) else answer(request)

        source = self.enterContext(scripted(note))
        self.running = self.enterContext(proxy(source.port, capacity, *flags, program=program))
        return self.running

    def get(self, path: str = "/", *lines: str, method: str = "GET") -> Response:
        headers = dict(line.split(": ", 1) for line in lines)
        return fetch(self.running.port, path, headers, method)

    def mark(self, path: str = "/", *lines: str) -> str:
        return str(self.get(path, *lines).headers["X-Cache"])

    def connect(self, sent: bytes = b"") -> socket.socket:
        """A client whose system buffers little for it."""
        client = self.enterContext(socket.socket())
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 15)
        client.settimeout(PATIENCE)
        client.connect((LOOPBACK, self.running.port))
        client.sendall(sent)
        return client

    def await_metric(self, series: str, value: int) -> None:
        wait_until(lambda: self.running.metrics()[series] == value, f"{series} is {value}")

    def await_limit(self, flag: str, hits: int = 1) -> None:
        self.await_metric(f'proxy_limit_hits_total{{limit="{flag}"}}', hits)


def head(path: str = "/", *lines: str, method: str = "GET") -> bytes:
    return "\r\n".join([f"{method} {path} HTTP/1.1", "Host: a", *lines, "", ""]).encode()


def until_closed(client: socket.socket) -> bytes:
    received = bytearray()
    with suppress(ConnectionResetError):
        while piece := client.recv(MIB):
            received += piece
    return bytes(received)


class Recording:
    """Stands in for a result, and keeps what it is told."""

    failfast = False

    def __init__(self, case: unittest.TestCase) -> None:
        self.calls: list[tuple[str, tuple[Any, ...]]] = []
        case.run(self)  # type: ignore[arg-type]

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *arguments: self.calls.append((name, arguments))


def cases(suite: unittest.TestSuite) -> Iterator[unittest.TestCase]:
    for test in suite:
        yield from cases(test) if isinstance(test, unittest.TestSuite) else [test]


class SideBySide(unittest.TestSuite):
    def run(self, result: unittest.TestResult, debug: bool = False) -> unittest.TestResult:
        with ThreadPoolExecutor(AT_ONCE) as pool:
            for recording in pool.map(Recording, cases(self)):
                for name, arguments in recording.calls:
                    getattr(result, name)(*arguments)
        return result


def load_tests(_loader: object, tests: unittest.TestSuite, _pattern: object) -> unittest.TestSuite:
    """`unittest` calls this for a module that imports it."""
    return SideBySide(tests)
