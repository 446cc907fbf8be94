"""The proxy against the same on Pingora's LRU, and against nginx. `docs/proxy-results.md` has the results.

    cargo build --release --features proxy --bin checache-proxy
    python3 benches/proxy.py traffic TRACE CAPACITY    # needs nginx, and zstd for a .zst
    python3 benches/proxy.py figures TRACE CAPACITY    # or `zipf` in place of a trace
    python3 benches/proxy.py speed                     # needs nginx and wrk

`traffic` has one client send a trace with the columns key,size to each cache, from a cold start,
and checks every body. `figures` sets what the proxy predicts and reports beside the truth. `speed`
gives requests a second as a ratio, in interleaved rounds.
"""

import argparse
import csv
import hashlib
import itertools
import math
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import astuple, dataclass
from functools import partial
from pathlib import Path
from statistics import fmean, median

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "servers"))

from example import PROXY, proxy
from figures import measure as measure_figures
from mixed import Visit, answer, visit, visits
from nginx import nginx
from processes import BUILT, LOOPBACK, Client, free_port, wait_until
from scripted import scripted

# Requests between two readings of the bytes held.
BATCH = 1000
# About what nginx writes before each body in a cache file.
NGINX_HEADER = 450
# Entries of nginx's pacing cache, of which it drops one every 20 ms.
BEATS = 1000
# The traffic `zipf`: its objects, their largest size, its requests, and how many come in a second.
ZIPF_OBJECTS, ZIPF_LARGEST, ZIPF_REQUESTS, ZIPF_RATE = 20_000, 200_000, 50_000, 500
# A contender is the proxy's flags, or nginx's `min_uses`.
CONTENDERS: dict[str, list[str] | int] = {
    "Pingora's LRU": ["--policy=pingora-lru"],
    "nginx, `min_uses` 1": 1,
    "nginx, `min_uses` 2": 2,
    "The default flags": [],
    "`--objective requests`": ["--objective=requests"],
    "`--objective bytes`": ["--objective=bytes"],
    "`--objective bytes --write-cost 2`": ["--objective=bytes", "--write-cost=2"],
}
# Zipf 0.8 by its inverse distribution, over objects of 1 to 32 kB.
WRK_SCRIPT = """
function init(args) catalogue = tonumber(args[1]); math.randomseed(tonumber(args[2])) end
function request()
    local key = math.floor(catalogue * math.random() ^ 5)
    return wrk.format("GET", "/" .. key % 6 .. "?" .. key)
end
"""


@dataclass(frozen=True)
class Contender:
    port: int
    # Called between batches.
    bytes_held: Callable[[], float]
    bytes_written: Callable[[], float]
    # Called after each miss.
    note_miss: Callable[[Visit], None] = lambda _: None


@contextmanager
def ours(program: Path, flags: list[str], upstream: int, capacity: int) -> Iterator[Contender]:
    with (
        tempfile.TemporaryDirectory() as store,
        proxy(upstream, capacity, f"--store={store}", *flags, program=[program]) as running,
    ):
        yield Contender(
            running.port,
            lambda: running.metrics()["proxy_store_bytes"],
            lambda: running.metrics()["proxy_written_bytes_total"],
        )


def size_of(path: Path) -> int:
    with suppress(FileNotFoundError):
        return path.stat().st_size
    return 0


@contextmanager
def nginx_cache(
    min_uses: int, upstream: int, capacity: int, sizes: list[int]
) -> Iterator[Contender]:
    """nginx needs two corrections to hold as many bytes as the others.

    It charges whole disk blocks, so its limit is raised by what rounding adds. And its cache
    manager sleeps for 10 s once it is under the limit, in which time this load writes many times
    the capacity. A second cache that is always over its own limit keeps the manager awake.
    """
    block = os.statvfs(tempfile.gettempdir()).f_bsize
    files = [size + NGINX_HEADER for size in sizes]
    limit = capacity * sum(math.ceil(size / block) * block for size in files) // sum(files)
    http = f"""
        proxy_cache_path objects keys_zone=objects:64m max_size={limit} inactive=1d
            manager_files=100000 use_temp_path=off;
        proxy_cache_path beats keys_zone=beats:8m max_size=1 inactive=1d
            manager_files=1 manager_sleep=20ms;
        upstream origin {{ server {LOOPBACK}:{upstream}; keepalive 4; keepalive_requests 9999999; }}
        proxy_http_version 1.1; proxy_set_header Connection ""; proxy_cache_key $request_uri;
        add_header X-Cache $upstream_cache_status;"""
    locations = f"""
        location / {{ proxy_pass http://origin; proxy_cache objects; proxy_cache_min_uses {min_uses}; }}
        location /beat {{ proxy_pass http://{LOOPBACK}:$server_port/tick; proxy_cache beats; }}
        location /tick {{ expires 1d; return 200 tick; }}"""
    with nginx(free_port(), http, locations) as running, closing(Client(running.port)) as client:
        serial, objects, written = itertools.count(), running.directory / "objects", 0

        def beats() -> int:
            return len(os.listdir(running.directory / "beats"))

        def bytes_held() -> int:
            held = sum(map(size_of, objects.iterdir()))
            for _ in range(BEATS - beats()):
                client.send(f"/beat?{next(serial)}")
            return held

        def note_miss(missed: Visit) -> None:
            """nginx has no count of its own, so this looks whether the miss left a file."""
            nonlocal written
            # The one worker has put that file in place by the time that it answers another.
            client.send("/tick")
            written += size_of(objects / hashlib.md5(missed.path().encode()).hexdigest())

        bytes_held()
        wait_until(lambda: beats() < BEATS, "nginx's cache manager is awake")
        yield Contender(running.port, bytes_held, lambda: written, note_miss)


def measure(name: str, program: Path, wanted: list[Visit], capacity: int) -> list[float]:
    """Origin requests, origin bytes, bytes written, and the mean of the bytes held."""
    with ExitStack() as stack:
        source, choice = stack.enter_context(scripted(answer)), CONTENDERS[name]
        contender = stack.enter_context(
            nginx_cache(choice, source.port, capacity, [it.size for it in set(wanted)])
            if isinstance(choice, int)
            else ours(program, choice, source.port, capacity)
        )
        client, held = stack.enter_context(closing(Client(contender.port))), []
        for count, one in enumerate(wanted, 1):
            if not visit(client, one):
                contender.note_miss(one)
            if count % BATCH == 0 or count == len(wanted):
                held.append(contender.bytes_held())
        return [source.requests, source.body_bytes, contender.bytes_written(), fmean(held)]


def read(trace: Path) -> list[Visit]:
    unpack = ["zstd", "-dc"] if trace.suffix == ".zst" else ["cat"]
    lines = subprocess.check_output([*unpack, trace], text=True).splitlines()
    keys: dict[str, int] = {}
    return [
        Visit(keys.setdefault(row["key"], len(keys)), int(row["size"]))
        for row in csv.DictReader(lines)
    ]


def figures(options: argparse.Namespace) -> None:
    if options.trace == Path("zipf"):
        drawn = visits(ZIPF_OBJECTS, ZIPF_REQUESTS, 1)
        wanted = [Visit(it.key, min(it.size, ZIPF_LARGEST), "five-seconds") for it in drawn]
        rate = ZIPF_RATE
    else:
        wanted, rate = read(options.trace), 0
    found = measure_figures(
        wanted, options.capacity, *options.flags, rate=rate, program=options.program
    )
    ratios = [*astuple(found.requests), *astuple(found.bytes), found.what_if, found.doubled]
    three = "Predicted | Achieved | Origin"
    print(f"| {three} | Bytes: {three} | What-if | Twice the size |")
    print("|--:" * len(ratios) + "|\n| " + " | ".join(f"{100 * it:.1f}" for it in ratios) + " |")


def traffic(options: argparse.Namespace) -> None:
    wanted = read(options.trace)
    names = [name for name in CONTENDERS if re.search(options.only, name)]
    print("| Cache | Origin requests | Origin MB | MB written | MB held |\n|---|--:|--:|--:|--:|")
    run = partial(measure, program=options.program, wanted=wanted, capacity=options.capacity)
    with ProcessPoolExecutor(2) as pool:
        for name, (requests, *sizes) in zip(names, pool.map(run, names), strict=True):
            megabytes = " | ".join(f"{size / 1e6:,.1f}" for size in sizes)
            print(f"| {name} | {requests:,} | {megabytes} |", flush=True)


def speed(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        site = Path(name)
        site.chmod(0o755)
        (site / "zipf.lua").write_text(WRK_SCRIPT)
        for size_class in range(6):
            (site / str(size_class)).write_bytes(bytes(1000 << size_class))
        source = stack.enter_context(nginx(free_port(), "", f"root {site}; expires 1d;"))

        def rate(port: int, catalogue: int, seed: int) -> float:
            flags = ["-t1", "-c16", "-d1s", f"-s{site}/zipf.lua", f"http://{LOOPBACK}:{port}"]
            report = subprocess.check_output(
                ["wrk", *flags, "--", str(catalogue), str(seed)], text=True
            )
            if "errors" in report or "Non-2xx" in report:
                raise RuntimeError(report)
            return float(report.split("Requests/sec:")[1].split()[0])

        other = ("auto", options.against) if options.against else ("pingora-lru", options.program)
        print(f"| Store | Objects | {options.against or 'LRU'}, a second | `auto` against it |")
        print("|---|--:|--:|--:|")
        for on_disk, catalogue in itertools.product((False, True), (1000, 100_000)):
            with ExitStack() as both:
                ports = []
                for at, (policy, program) in enumerate((other, ("auto", options.program))):
                    store = [f"--store={site}/store-{at}-{catalogue}"] * on_disk
                    started = proxy(
                        source.port, 20_000_000, f"--policy={policy}", *store, program=[program]
                    )
                    ports.append(both.enter_context(started).port)
                rounds = []
                for seed in range(options.rounds + 1):
                    rates = {
                        port: rate(port, catalogue, seed) for port in ports[:: 1 - seed % 2 * 2]
                    }
                    rounds.append([rates[port] for port in ports])
            # The first round fills the caches.
            base = median(lru for lru, _ in rounds[1:])
            ratio = median(auto / lru for lru, auto in rounds[1:])
            where = "disk" if on_disk else "memory"
            print(f"| {where} | {catalogue:,} | {base:,.0f} | {ratio:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--program", type=Path, default=BUILT.parent / "release" / PROXY.name)
    commands = parser.add_subparsers(required=True)
    replaying = commands.add_parser("traffic")
    replaying.add_argument("trace", type=Path)
    replaying.add_argument("capacity", type=int, help="in bytes")
    replaying.add_argument("--only", default="", help="a pattern for the caches to measure")
    replaying.set_defaults(run=traffic)
    checking = commands.add_parser("figures")
    checking.add_argument("trace", type=Path)
    checking.add_argument("capacity", type=int, help="in bytes")
    checking.add_argument("flags", nargs=argparse.REMAINDER, help="for the proxy")
    checking.set_defaults(run=figures)
    timing = commands.add_parser("speed")
    timing.add_argument("--rounds", type=int, default=8, choices=range(1, 100), metavar="N")
    timing.add_argument("--against", type=Path, help="another build, in place of Pingora's LRU")
    timing.set_defaults(run=speed)
    options = parser.parse_args()
    options.run(options)


if __name__ == "__main__":
    main()
