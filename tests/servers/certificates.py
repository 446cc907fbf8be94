"""Certificates for loopback."""

import subprocess
from pathlib import Path

from processes import LOOPBACK


def certificate(stem: Path) -> tuple[Path, Path]:
    """Writes a new one that signs itself, and its key."""
    cert, key = stem.with_suffix(".pem"), stem.with_suffix(".key")
    options = "-x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    options += f" -addext subjectAltName=IP:{LOOPBACK} -addext basicConstraints=CA:FALSE"
    command: list[str | Path] = ["openssl", "req", *options.split(), "-out", cert, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    return cert, key
