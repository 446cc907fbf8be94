"""nginx, as the origin and as a cache to compare with."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from processes import LOOPBACK, fetch, free_port, server
from traffic import KEY_DIGITS, SHARES, SMALLEST

NGINX = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin") or "nginx"

# Each of these answers with an ID of its own, so that a repeated body is a cached one.
SPECIAL = {
    "plain": 'add_header Cache-Control "max-age=3600";',
    "public": 'add_header Cache-Control "public, max-age=3600";',
    "unmarked": "",
    "no-store": 'add_header Cache-Control "no-store, max-age=3600";',
    "private": 'add_header Cache-Control "private, max-age=3600";',
    "no-cache": 'add_header Cache-Control "no-cache";',
    "not-shared": 'add_header Cache-Control "max-age=3600, s-maxage=0";',
    "aged": 'add_header Cache-Control "max-age=3600"; add_header Age 4000;',
    "brief": 'add_header Cache-Control "max-age=1";',
    "cookie": 'add_header Cache-Control "max-age=3600"; add_header Set-Cookie "id=1";',
    "vary": 'add_header Cache-Control "max-age=3600"; add_header Vary "X-Shape, X-Colour";',
    "vary-all": 'add_header Cache-Control "max-age=3600"; add_header Vary "*";',
}


@dataclass(frozen=True)
class Nginx:
    port: int
    directory: Path

    def logged(self, prefix: str = "/object/") -> int:
        """The requests for paths with this prefix."""
        # The one worker has logged all earlier requests by the time that it answers another.
        fetch(self.port, "/unmarked")
        with (self.directory / "access.log").open() as log:
            return sum(line.startswith(prefix) for line in log)


@contextmanager
def nginx(port: int, http: str, locations: str) -> Iterator[Nginx]:
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        # Under root, the worker is another user.
        directory.chmod(0o755)
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        (directory / "nginx.conf").write_text(f"""
            daemon off; pid nginx.pid; error_log stderr; events {{}}
            http {{
                {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
                log_format paths $request_uri; access_log access.log paths;
                keepalive_requests 100000000;
                {http}
                server {{ listen {LOOPBACK}:{port}; {locations} }}
            }}""")
        with server([NGINX, "-e", "stderr", "-p", directory, "-c", "nginx.conf"], port):
            yield Nginx(port, directory)


def object_location(size_class: int) -> str:
    """Makes a body by doubling the key, so that no files are needed."""
    doublings = (SMALLEST // KEY_DIGITS).bit_length() - 1 + size_class
    return f"""location ~ ^/object/{size_class}/(\\d+)$ {{
        set $body $1; {"set $body $body$body; " * doublings}
        add_header Cache-Control "max-age=86400"; return 200 $body;
    }}"""


@contextmanager
def origin(port: int | None = None) -> Iterator[Nginx]:
    locations = [object_location(size_class) for size_class in range(len(SHARES))]
    locations += [
        f"location = /{name} {{ {head} return 200 $request_id; }}" for name, head in SPECIAL.items()
    ]
    locations.append("""
        location = /error { add_header Cache-Control "max-age=3600" always; return 500 failed; }
        location = /validated {
            add_header Cache-Control "max-age=0"; add_header ETag '"1"';
            if ($http_if_none_match = '"1"') { return 304; }
            return 200 $request_id;
        }
        location ~ ^/chunked(/.*)$ {
            ssi on; ssi_types *; proxy_pass http://127.0.0.1:$server_port$1;
        }
        location ~ ^/slow(/.*)$ { limit_rate 40k; proxy_pass http://127.0.0.1:$server_port$1; }""")
    with nginx(port or free_port(), "", "\n".join(locations)) as running:
        yield running
