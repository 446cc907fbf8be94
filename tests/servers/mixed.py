"""A site whose objects differ in size and in what they allow, and a client that checks each body."""

import random
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from itertools import accumulate

from processes import Client
from scripted import Reply, Request

SMALLEST, LARGEST = 100, 10_000_000
KINDS = {
    "plain": (45, ["Cache-Control: max-age=86400"]),
    "no-store": (30, ["Cache-Control: no-store"]),
    "vary": (13, ["Cache-Control: max-age=86400", "Vary: X-Variant"]),
    "brief": (4, ["Cache-Control: max-age=1"]),
    "revalidated": (4, ["Cache-Control: max-age=1", 'ETag: "1"']),
    "chunked": (4, ["Cache-Control: max-age=86400"]),
    "five-seconds": (0, ["Cache-Control: max-age=5"]),
}


@dataclass(frozen=True)
class Visit:
    key: int
    size: int
    kind: str = "plain"
    variant: int = 0
    span: range | None = None

    def path(self) -> str:
        return f"/{self.kind}/{self.size}/{self.key}"

    def body(self) -> bytes:
        # An odd length, so that no block of the store's files repeats another.
        unit = f"{self.key:020}:{self.variant}\n".encode()
        whole = (unit * (self.size // len(unit) + 1))[: self.size]
        return whole[self.span.start : self.span.stop] if self.span else whole


def answer(request: Request) -> Reply:
    _, kind, size, key = request.target.split("?")[0].split("/")
    lines, variant = KINDS[kind][1], int(request.headers.get("x-variant", 0))
    if "if-none-match" in request.headers:
        return Reply(lines, 304)
    if wanted := request.headers.get("range"):
        first, last = map(int, wanted.removeprefix("bytes=").split("-"))
        body = Visit(int(key), int(size), kind, variant, range(first, last + 1)).body()
        return Reply([*lines, f"Content-Range: bytes {first}-{last}/{size}"], 206, body)
    return Reply(lines, 200, Visit(int(key), int(size), kind, variant).body(), kind == "chunked")


@cache
def describe(key: int) -> tuple[int, str]:
    """Sizes are log-normal around 4 kB, but for a few at each end."""
    chance = random.Random(key)
    size = {0: LARGEST, 1: SMALLEST}.get(key % 2000, int(chance.lognormvariate(8.3, 1.5)))
    kind = chance.choices(list(KINDS), [share for share, _ in KINDS.values()])[0]
    return min(max(size, SMALLEST), LARGEST), kind


def visits(catalogue: int, count: int, seed: int) -> list[Visit]:
    """Zipf 0.8. One request in twenty is for a range."""
    chance, keys = random.Random(seed), range(1, catalogue + 1)
    weights, made = list(accumulate(key**-0.8 for key in keys)), []
    for key in chance.choices(keys, cum_weights=weights, k=count):
        size, kind = describe(key)
        start = chance.randrange(size - 1)
        span = range(start, chance.randrange(start + 1, size)) if chance.random() < 0.05 else None
        made.append(Visit(key, size, kind, chance.randrange(3) if kind == "vary" else 0, span))
    return made


def visit(client: Client, wanted: Visit) -> bool:
    """Checks the body, and returns whether it was marked as a hit."""
    headers = {"X-Variant": str(wanted.variant)} if wanted.kind == "vary" else {}
    if wanted.span:
        headers["Range"] = f"bytes={wanted.span.start}-{wanted.span.stop - 1}"
    response = client.send(wanted.path(), headers)
    if (response.status, response.body) != (206 if wanted.span else 200, wanted.body()):
        raise AssertionError(f"{wanted}: status {response.status}, body {response.body[:40]!r}")
    return bool(response.headers["X-Cache"] == "HIT")


def hits_of(port: int, wanted: Iterable[Visit]) -> int:
    with closing(Client(port)) as client:
        return sum(visit(client, one) for one in wanted)
