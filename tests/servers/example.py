"""The proxy, and its metrics."""

import shlex
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from processes import BUILT, LIFETIME, fetch, free_port, server

PROXY = BUILT / "checache-proxy"
FEW_FILES = "warning: the system allows"


@dataclass(frozen=True)
class Proxy:
    port: int
    metrics_port: int
    process: subprocess.Popen[bytes]
    output: Path

    def warnings(self) -> list[str]:
        """All that it has printed but its addresses, and any word on this system's open files."""
        lines = self.output.read_text().splitlines()
        return [it for it in lines if not it.startswith(("proxy ", "metrics ", FEW_FILES))]

    def limit_hits(self, flag: str) -> int:
        return int(self.metrics()[f'proxy_limit_hits_total{{limit="{flag}"}}'])

    def figure(self, file: str, name: str) -> int:
        """The number after a name in one of the kernel's files on the process."""
        text = Path(f"/proc/{self.process.pid}/{file}").read_text()
        return int(text.split(name)[1].split()[0])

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
def proxy(
    upstream: int | str,
    capacity: int,
    *flags: str,
    program: Sequence[str | Path] = (PROXY,),
    port: int | None = None,
) -> Iterator[Proxy]:
    port, metrics_port = port or free_port(), free_port()
    addresses = [f"--listen={port}", f"--metrics={metrics_port}", f"--upstream={upstream}"]
    command = [*program, *addresses, f"--capacity={capacity}", f"--seconds={LIFETIME}", *flags]
    with (
        tempfile.NamedTemporaryFile() as file,
        server(command, port, stops_itself=True, output=Path(file.name)) as process,
    ):
        yield Proxy(port, metrics_port, process, Path(file.name))


def after_mounting(*arguments: str | Path, program: Path = PROXY) -> list[str | Path]:
    """The proxy, with a mount that only it sees and that ends with it."""
    script = f'mount {shlex.join(map(str, arguments))} && exec "$@"'
    return ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", program]


def on_a_disk_of(size: int, store: Path, program: Path = PROXY) -> list[str | Path]:
    return after_mounting("-t", "tmpfs", "-o", f"size={size}", "tmpfs", store, program=program)


def object_files(store: Path) -> list[Path]:
    return sorted(store.glob("objects/*/*"))
