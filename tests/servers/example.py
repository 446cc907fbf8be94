"""The example proxy, and its metrics."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from processes import BUILT, fetch, free_port, server

PROXY = BUILT / "examples" / "proxy"


@dataclass(frozen=True)
class Proxy:
    port: int
    metrics_port: int

    def metrics(self) -> dict[str, float]:
        """By series, less the prefix `checache_` and the label `cache`."""
        text = fetch(self.metrics_port, "/metrics").body.decode()
        for common in ("checache_", '{cache="proxy"}', 'cache="proxy",'):
            text = text.replace(common, "")
        samples = (line.rsplit(" ", 1) for line in text.splitlines() if line and line[0] != "#")
        return {series: float(value) for series, value in samples}

    def counts(self) -> tuple[int, int]:
        """Hits and misses."""
        metrics = self.metrics()
        return int(metrics['requests_total{result="hit"}']), int(
            metrics['requests_total{result="miss"}']
        )


@contextmanager
def proxy(upstream: int, capacity: int, policy: str = "auto") -> Iterator[Proxy]:
    running = Proxy(free_port(), free_port())
    addresses = [
        f"--listen={running.port}",
        f"--metrics={running.metrics_port}",
        f"--upstream={upstream}",
    ]
    with server([PROXY, *addresses, f"--capacity={capacity}", f"--policy={policy}"], running.port):
        yield running
