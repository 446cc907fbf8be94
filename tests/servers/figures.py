"""The proxy's figures beside the truth: its origin's counts, and a real proxy of twice the size."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from example import PROXY, proxy
from mixed import Visit, answer, visit
from processes import Client
from scripted import scripted

# The part of the requests that is left out at the start, before which nothing is predicted.
WARM_UP = 0.2


@dataclass(frozen=True)
class Ratios:
    predicted: float
    achieved: float
    # What the origin's own counts leave.
    true: float


@dataclass(frozen=True)
class Figures:
    requests: Ratios
    bytes: Ratios
    what_if: float
    doubled: float


def measure(
    wanted: Sequence[Visit], capacity: int, *flags: str, rate: float = 0, program: Path = PROXY
) -> Figures:
    """Sends each request to both proxies in turn, at most `rate` a second if that is given."""
    with ExitStack() as stack:
        sources = [stack.enter_context(scripted(answer)) for _ in range(2)]
        proxies = [
            stack.enter_context(proxy(source.port, size, *flags, program=[program]))
            for source, size in zip(sources, (capacity, 2 * capacity), strict=True)
        ]
        clients = [stack.enter_context(closing(Client(it.port))) for it in proxies]

        def counts() -> dict[str, float]:
            at_origins = [sources[0].requests, sources[0].body_bytes, sources[1].requests]
            return proxies[0].metrics() | dict(zip(("misses", "bytes", "doubled"), at_origins))

        first, began = int(WARM_UP * len(wanted)), time.monotonic()
        for at, one in enumerate(wanted):
            if at == first:
                before = counts()
            if rate:
                time.sleep(max(0, began + at / rate - time.monotonic()))
            for client in clients:
                visit(client, one)
        after = counts()

    def share(part: str, whole: str | int) -> float:
        total = whole if isinstance(whole, int) else after[whole] - before[whole]
        return (after[part] - before[part]) / total

    requests, size = len(wanted) - first, sum(it.size for it in wanted[first:])
    scored, weighed = "predicted_requests_total", "predicted_bytes_total"
    return Figures(
        Ratios(
            share("predicted_hits_total", scored),
            share("achieved_hits_total", scored),
            1 - share("misses", requests),
        ),
        Ratios(
            share("predicted_hit_bytes_total", weighed),
            share("achieved_hit_bytes_total", weighed),
            1 - share("bytes", size),
        ),
        share('what_if_hits_total{scenario="double_capacity"}', scored),
        1 - share("doubled", requests),
    )
