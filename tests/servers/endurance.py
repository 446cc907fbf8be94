"""Ten minutes of mixed load on a disk that fills. It needs nginx, and is not part of CI.

    python3 tests/servers/endurance.py [--seconds N] [--program FILE]

Ordinary clients first run alone, and then among slow, idle and vanishing ones and large chunked
bodies. It fails if a body is wrong, if memory or descriptors keep growing, or if the ordinary
clients' 99th percentile doubles. Meanwhile a second proxy has only ordinary clients, which shows how
much of a change is the machine's.
"""

import argparse
import os
import random
import socket
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from statistics import quantiles

from example import PROXY, on_a_disk_of, proxy
from mixed import Visit
from nginx import nginx
from processes import LOOPBACK, Client, free_port
from rig import MIB, head

DISK, CAPACITY = 96 * MIB, 128 * MIB
SMALL = [Visit(key, 1000 << key % 6) for key in range(3000)]
LARGE = [Visit(key, (4 + 4 * key) * MIB) for key in range(5)]
# Requests a second of the ordinary clients, and the share of them that no cache could serve.
RATE, NEW = 200, 0.05
FLAGS = (
    "--idle-timeout=15s",
    "--header-timeout=5s",
    "--client-timeout=10s",
    "--max-connections=600",
)
# Filtering makes nginx send a file in chunks.
SITE = "root {0}; expires 1d; limit_rate 10m; location /chunked/ {{ alias {0}/; ssi on; ssi_types *; }}"


def ordinary(port: int, seconds: float, seed: int) -> list[float]:
    """The time of each request, in milliseconds."""
    chance, times, end = random.Random(seed), [], time.monotonic() + seconds
    with closing(Client(port)) as client:
        while time.monotonic() < end:
            wanted = SMALL[int(len(SMALL) * chance.random() ** 5)]
            query = f"?{chance.random()}" if chance.random() < NEW else ""
            start = time.perf_counter()
            body = client.send(wanted.path() + query).body
            times.append((time.perf_counter() - start) * 1000)
            if body != wanted.body():
                raise AssertionError(f"a wrong body for {wanted}")
            time.sleep(1 / RATE)
    return times


def unruly(port: int, seconds: float) -> dict[str, int]:
    """Runs all the other clients, and returns how often each kind came."""
    end, bodies = time.monotonic() + seconds, {it: it.body() for it in LARGE}

    def large(kind: str) -> tuple[Visit, str]:
        wanted = random.choice(LARGE)
        return wanted, f"{kind}{wanted.path()}?{random.randrange(8)}"

    def connect(sent: bytes) -> socket.socket:
        client = socket.create_connection((LOOPBACK, port), 60)
        client.sendall(sent)
        return client

    def download() -> None:
        wanted, path = large("/chunked")
        with closing(Client(port)) as client:
            client.connection.request("GET", path)
            response, at = client.connection.getresponse(), 0
            while piece := response.read(1 << 16):
                if not bodies[wanted].startswith(piece, at):
                    raise AssertionError(f"a wrong body for {path}")
                at += len(piece)
                time.sleep(0.006)
        if at != wanted.size:
            raise AssertionError(f"a short body for {path}")

    def part() -> None:
        wanted, path = large("")
        start = random.randrange(1, wanted.size - 100)
        with closing(Client(port)) as client:
            body = client.send(path, {"Range": f"bytes={start}-{start + 99}"}).body
        if body != bodies[wanted][start : start + 100]:
            raise AssertionError(f"a wrong range of {path}")
        time.sleep(2)

    def idle() -> None:
        sent = [b"", b"GET / HT", head(SMALL[0].path())] * 100
        with ExitStack() as stack, suppress(OSError):
            [stack.enter_context(connect(one)) for one in sent]
            time.sleep(20)

    def slow() -> None:
        with suppress(OSError), connect(head(large(random.choice(["", "/chunked"]))[1])) as client:
            for _ in range(20):
                client.recv(100)
                time.sleep(1)

    def vanishing() -> None:
        with suppress(OSError), connect(head(large(random.choice(["", "/chunked"]))[1])) as client:
            client.recv(random.randrange(1, MIB))
        time.sleep(0.5)

    def repeat(client: Callable[[], None]) -> int:
        count = 0
        while time.monotonic() < end:
            client()
            count += 1
        return count

    kinds = [download] * 2 + [part] + [idle] * 2 + [slow] * 8 + [vanishing]
    counts = dict.fromkeys((kind.__name__ for kind in kinds), 0)
    with ThreadPoolExecutor(len(kinds)) as pool:
        for kind, count in zip(kinds, pool.map(repeat, kinds), strict=True):
            counts[kind.__name__] += count
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--program", type=Path, default=PROXY)
    options = parser.parse_args()
    with ExitStack() as stack:
        site, store = (Path(stack.enter_context(tempfile.TemporaryDirectory())) for _ in range(2))
        site.chmod(0o755)
        for wanted in SMALL + LARGE:
            file = site / wanted.path()[1:]
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(wanted.body())
        source = stack.enter_context(nginx(free_port(), "", SITE.format(site)))
        program = on_a_disk_of(DISK, store, options.program)
        running = stack.enter_context(
            proxy(source.port, CAPACITY, f"--store={store}", *FLAGS, program=program)
        )
        apart = stack.enter_context(tempfile.TemporaryDirectory())
        spared = stack.enter_context(
            proxy(source.port, CAPACITY, f"--store={apart}", *FLAGS, program=[options.program])
        )
        pool = stack.enter_context(ProcessPoolExecutor(3))

        quiet, _ = pool.map(
            ordinary, (running.port, spared.port), [options.seconds / 10] * 2, (1, 1)
        )
        control = pool.submit(ordinary, spared.port, options.seconds, 2)
        others = pool.submit(unruly, running.port, options.seconds)
        timed = pool.submit(ordinary, running.port, options.seconds, 2)
        memory, descriptors = [], []
        while not timed.done():
            memory.append(running.figure("status", "VmRSS:") // 1024)
            descriptors.append(len(os.listdir(f"/proc/{running.process.pid}/fd")))
            time.sleep(0.5)
        loaded = timed.result()
        print(f"{len(loaded)} ordinary requests among {others.result()}")
        print(
            {
                name: count
                for name, count in running.metrics().items()
                if "limit_hits" in name and count
            }
        )
        print(*running.warnings(), sep="\n")

    is_good = True
    for name, readings in (("MiB", memory), ("descriptors", descriptors)):
        fifth = len(readings) // 5
        peaks = [max(readings[n * fifth :][:fifth]) for n in range(5)]
        print(f"most {name} in each fifth: {peaks}")
        is_good &= peaks[-1] <= 1.2 * max(peaks[1:3])
    before, during, beside = (quantiles(it, n=100) for it in (quiet, loaded, control.result()))
    for name, at in (("median", 49), ("99th percentile", 98)):
        print(f"{name} in ms: {before[at]:.2f} quiet, {during[at]:.2f} loaded", end="")
        print(f", {beside[at]:.2f} in the second proxy")
    return 0 if is_good and during[98] <= 2 * before[98] else 1


if __name__ == "__main__":
    sys.exit(main())
