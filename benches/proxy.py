"""Origin requests at equal bytes: the example proxy, the same on Pingora's LRU, and nginx.

    cargo build --features cli && cargo build --example proxy --features proxy-example
    python3 benches/proxy.py

One client sends the same requests to each, from a cold start, and checks every body. The origin's
log gives the count. `docs/proxy.md` has the results.
"""

import argparse
import itertools
import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "servers"))

from example import proxy
from nginx import nginx, origin
from processes import LOOPBACK, Client, free_port, wait_until
from traffic import catalogue_bytes, replay, size_of, zipf

TRAFFIC = {"steady": [], "bursty": ["--hyper=10"]}
# Requests between two readings of the bytes held.
BATCH = 1000
# About what nginx writes before each body in a cache file.
NGINX_HEADER = 600
# Entries of nginx's pacing cache, of which it drops one every 20 ms.
BEATS = 1000


@dataclass(frozen=True)
class Contender:
    port: int
    # Called between batches. Returns the bytes held.
    look: Callable[[], float]


@contextmanager
def example(policy: str, upstream: int, capacity: int) -> Iterator[Contender]:
    with proxy(upstream, capacity, policy) as running:
        yield Contender(running.port, lambda: running.metrics()["proxy_store_bytes"])


def file_bytes(directory: Path) -> int:
    total = 0
    for entry in os.scandir(directory):
        with suppress(FileNotFoundError):
            total += entry.stat().st_size
    return total


@contextmanager
def nginx_cache(min_uses: int, upstream: int, capacity: int) -> Iterator[Contender]:
    """nginx needs two corrections to hold as many bytes as the others.

    It charges whole disk blocks, so its limit is raised by what rounding adds. And its cache
    manager sleeps for 10 s once it is under the limit, in which time this load writes many times
    the capacity. A second cache that is always over its own limit keeps the manager awake.
    """
    block = os.statvfs(tempfile.gettempdir()).f_bsize
    files = [size_of(key) + NGINX_HEADER for key in range(10_000)]
    limit = capacity * sum(math.ceil(size / block) * block for size in files) // sum(files)
    http = f"""
        proxy_cache_path objects keys_zone=objects:32m max_size={limit} inactive=1d
            manager_files=100000;
        proxy_cache_path beats keys_zone=beats:8m max_size=1 inactive=1d
            manager_files=1 manager_sleep=20ms;
        upstream origin {{ server {LOOPBACK}:{upstream}; keepalive 4; }}
        proxy_http_version 1.1; proxy_set_header Connection "";"""
    locations = f"""
        location /object/ {{
            proxy_pass http://origin; proxy_cache objects; proxy_cache_min_uses {min_uses};
        }}
        location /plain {{ proxy_pass http://origin; proxy_cache beats; }}"""
    with nginx(free_port(), http, locations) as running, closing(Client(running.port)) as client:
        serial = itertools.count()

        def beats() -> int:
            return len(os.listdir(running.directory / "beats"))

        def look() -> int:
            held = file_bytes(running.directory / "objects")
            for _ in range(BEATS - beats()):
                client.send(f"/plain?{next(serial)}")
            return held

        look()
        wait_until(lambda: beats() < BEATS, "nginx's cache manager is awake")
        yield Contender(running.port, look)


CONTENDERS: dict[str, Callable[[int, int], AbstractContextManager[Contender]]] = {
    "Pingora's LRU": partial(example, "pingora-lru"),
    "checache `auto`": partial(example, "auto"),
    "nginx, `min_uses` 1": partial(nginx_cache, 1),
    "nginx, `min_uses` 2": partial(nginx_cache, 2),
}


def measure(name: str, keys: list[int], capacity: int) -> tuple[int, list[float]]:
    """The origin's requests, and the bytes held after each batch."""
    with origin() as source, CONTENDERS[name](source.port, capacity) as contender:
        held = []
        for start in range(0, len(keys), BATCH):
            replay(contender.port, keys[start : start + BATCH])
            held.append(contender.look())
        return source.logged(), held


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--catalogue", type=int, default=100_000)
    parser.add_argument("--requests", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2, help="caches to measure at once")
    options = parser.parse_args()
    if options.catalogue < 10_000 or min(options.requests, options.jobs) < 1:
        parser.error("expected a catalogue of at least 10000, and at least 1 request and job")

    capacity = catalogue_bytes(options.catalogue) // 100
    print(f"Zipf 0.8, {options.catalogue:,} objects, {options.requests:,} requests")
    print(f"Capacity {capacity / 1e6:.2f} MB\n")
    print("| Traffic | Cache | Origin requests | Against LRU | MB held, mean | MB held, most |")
    print("|---|---|--:|--:|--:|--:|")
    with ProcessPoolExecutor(options.jobs) as pool:
        for traffic, gaps in TRAFFIC.items():
            keys, baseline = zipf(options.catalogue, options.requests, options.seed, *gaps), 0
            results = pool.map(partial(measure, keys=keys, capacity=capacity), CONTENDERS)
            for name, (fetched, held) in zip(CONTENDERS, results, strict=True):
                baseline = baseline or fetched
                requests = f"{fetched:,} | {fetched / baseline - 1:+.1%}"
                megabytes = f"{fmean(held) / 1e6:.2f} | {max(held) / 1e6:.2f}"
                print(f"| {traffic} | {name} | {requests} | {megabytes} |", flush=True)


if __name__ == "__main__":
    main()
