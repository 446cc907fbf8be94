"""Servers on loopback that end with the block that started them, and a client for them."""

import itertools
import os
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from email.message import Message
from http.client import HTTPConnection
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILT = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "debug"
LOOPBACK = "127.0.0.1"
# In seconds. Both only end a run that has hung, or whose script was killed.
PATIENCE = 90
LIFETIME = 3600
# Linux hands out ports from 32,768 up. Below that, a test that runs beside these cannot be handed a
# port that a server here is about to bind, nor lose one to it while its own server restarts.
PORTS = range(10_000, 32_000)
# Each process takes its ports from a block of this many, which no other process uses.
BLOCK = 1_000


@dataclass(frozen=True)
class Response:
    status: int
    headers: Message
    body: bytes


class Client:
    """One connection, kept alive."""

    def __init__(self, port: int) -> None:
        self.connection = HTTPConnection(LOOPBACK, port, timeout=PATIENCE)

    def send(
        self, path: str, headers: Mapping[str, str] | None = None, method: str = "GET"
    ) -> Response:
        self.connection.request(method, path, headers=headers or {})
        response = self.connection.getresponse()
        return Response(response.status, response.headers, response.read())

    def close(self) -> None:
        self.connection.close()


def fetch(
    port: int, path: str, headers: Mapping[str, str] | None = None, method: str = "GET"
) -> Response:
    with closing(Client(port)) as client:
        return client.send(path, headers, method)


def ports_of_a_block() -> Iterator[int]:
    """Claims a block by listening on its first port, and goes round the others for ever."""
    for first in PORTS[::BLOCK]:
        with suppress(OSError), socket.create_server((LOOPBACK, first)):
            yield from itertools.cycle(range(first + 1, first + BLOCK))
    raise OSError("every block of ports on loopback is taken")


# By the process's id, so that a forked process claims a block of its own.
_ports: dict[int, Iterator[int]] = {}
_ports_lock = threading.Lock()


def free_port() -> int:
    """A port that is free now, and that no recent call in any process returned."""
    with _ports_lock:
        for port in itertools.islice(_ports.setdefault(os.getpid(), ports_of_a_block()), BLOCK):
            with suppress(OSError), socket.socket() as probe:
                # A child that another thread is starting holds a copy of the probe until it runs
                # its program. With this option, a server can bind the port in spite of that copy.
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                probe.bind((LOOPBACK, port))
                return port
    raise OSError("no free port on loopback")


def wait_until(holds: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.02)


@contextmanager
def server(
    command: Sequence[str | Path], port: int, stops_itself: bool = False, output: Path | None = None
) -> Iterator[subprocess.Popen[bytes]]:
    """Runs a command that listens on a port."""
    limit = [] if stops_itself else ["timeout", "-k", "10", str(LIFETIME)]
    with output.open("a+") if output else tempfile.TemporaryFile("a+") as log:
        process = subprocess.Popen([*limit, *command], stdout=log, stderr=log)

        def listens() -> bool:
            if process.poll() is not None:
                log.seek(0)
                raise RuntimeError(f"{command[0]} ended with {process.returncode}:\n{log.read()}")
            with socket.socket() as probe:
                return probe.connect_ex((LOOPBACK, port)) == 0

        try:
            wait_until(listens, f"{command[0]} listens")
            yield process
            log.seek(0)
            if "panicked" in (text := log.read()):
                raise AssertionError(f"{command[0]} panicked:\n{text[:2000]}")
        finally:
            process.terminate()
            process.wait()
