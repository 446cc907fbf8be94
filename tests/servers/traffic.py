"""A catalogue of objects of mixed sizes, and requests for them."""

import subprocess
import zlib
from collections.abc import Iterable
from contextlib import closing

from processes import BUILT, Client

# An object of class c is SMALLEST * 2^c bytes. This many in 32 are of each class.
SMALLEST = 1280
SHARES = [7, 7, 6, 5, 4, 2, 1]
CLASSES = [size_class for size_class, share in enumerate(SHARES) for _ in range(share)]
KEY_DIGITS = 10


def class_of(key: int) -> int:
    """Has nothing to do with the key's popularity."""
    return CLASSES[zlib.crc32(str(key).encode()) % len(CLASSES)]


def size_of(key: int) -> int:
    return SMALLEST << class_of(key)


def path_of(key: int) -> str:
    return f"/object/{class_of(key)}/{key:0{KEY_DIGITS}}"


def body_of(key: int) -> bytes:
    return f"{key:0{KEY_DIGITS}}".encode() * (size_of(key) // KEY_DIGITS)


def catalogue_bytes(catalogue: int) -> int:
    return sum(map(size_of, range(1, catalogue + 1)))


def zipf(catalogue: int, requests: int, seed: int, *gaps: str) -> list[int]:
    """Zipf 0.8. The gaps are flags of `checache generate`."""
    options = ["--zipf=0.8", f"--catalogue={catalogue}", f"--requests={requests}", f"--seed={seed}"]
    lines = subprocess.check_output([BUILT / "checache", "generate", *options, *gaps])
    return [int(line) for line in lines.split()]


def replay(port: int, keys: Iterable[int]) -> int:
    """Requests each key in turn, checks every body, and returns how many were not marked HIT."""
    misses = 0
    with closing(Client(port)) as client:
        for key in keys:
            response = client.send(path_of(key))
            if response.status != 200 or response.body != body_of(key):
                raise AssertionError(
                    f"key {key}: status {response.status}, body {response.body[:40]!r}"
                )
            misses += response.headers["X-Cache"] != "HIT"
    return misses
