"""What an operator sees of the proxy. `.ci/proxy` runs this and its siblings."""

import json
import re
import socket
import ssl
import subprocess
import tempfile
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPSConnection
from pathlib import Path

from certificates import certificate
from example import PROXY, proxy
from mixed import Visit, answer, hits_of, visits
from nginx import nginx
from processes import BUILT, LOOPBACK, PATIENCE, ROOT, fetch, free_port
from scene import FRESH, TAG, Scene
from scripted import Reply, Request, scripted


class Fetches(Scene):
    def ask_together(self, clients: int, *lines: str) -> list[str]:
        with ThreadPoolExecutor(clients) as pool:
            return list(pool.map(lambda _: self.mark(*lines), range(clients)))

    def test_requests_share_one_fetch_and_count_once_each(self) -> None:
        self.script(Reply([FRESH], before_end=lambda: not threading.Event().wait(0.3)))
        hits, misses = self.running.counts()
        self.assertEqual(sorted(self.ask_together(8)), ["HIT"] * 7 + ["MISS"])
        self.assertEqual((len(self.asked), self.running.counts()), (1, (hits + 7, misses + 1)))

    def test_none_waits_for_a_response_that_it_could_not_use(self) -> None:
        for lines, asked in [
            (["Cache-Control: no-store"], []),
            (["Cache-Control: no-cache", TAG], []),
            ([FRESH], ["Authorization: Bearer one"]),
            ([FRESH], ["Cache-Control: no-cache"]),
        ]:
            # Well before the lock would time out, all ten must be at the origin at once.
            together = threading.Barrier(10, timeout=4)
            self.script(Reply(lines), Reply(lines, before_start=together.wait))
            self.send(*asked)
            self.assertEqual(self.ask_together(10, *asked), ["MISS"] * 10)
            self.assertFalse(together.broken, lines)

    def test_a_url_that_becomes_cacheable_is_stored_at_once(self) -> None:
        self.script(Reply(["Cache-Control: no-store"]), Reply([FRESH], 404))
        self.assertEqual([self.mark() for _ in range(3)], ["MISS", "MISS", "HIT"])

    def test_a_cookie_is_never_stored(self) -> None:
        self.check_reuse(False, FRESH + ", public", "Set-Cookie: id=1")

    def test_a_body_over_the_capacity_arrives_whole(self) -> None:
        body = bytes(range(251)) * 5000
        for chunked in (False, True):
            self.script(Reply([FRESH], body=body, chunked=chunked))
            self.assertEqual(
                ([self.send().body for _ in range(2)], len(self.asked)), ([body] * 2, 2)
            )

    def test_only_the_range_of_a_body_over_the_capacity_is_fetched(self) -> None:
        with scripted(answer) as source, proxy(source.port, 1 << 20) as running:
            self.assertEqual(
                hits_of(running.port, [Visit(1, 5 << 20, span=range(700, 800))] * 3), 0
            )
            fetch(running.port, Visit(1, 5 << 20).path(), method="HEAD")
            self.assertEqual((source.requests, source.body_bytes), (4, 300))
            self.assertEqual(running.metrics()["proxy_origin_bytes_total"], 300)

    def test_variants_outlive_the_first(self) -> None:
        red, blue = (Visit(1, 1000, "vary", variant) for variant in (1, 2))
        with scripted(answer) as source, proxy(source.port, 100_000, "--policy=lru") as running:
            others = [it for key in range(300) for it in (blue, Visit(key, 1000))]
            self.assertEqual(hits_of(running.port, [red, *others, red]), 299)

    def test_purge_is_off_unless_asked_for(self) -> None:
        self.check_reuse(True, FRESH)
        self.assertEqual((self.send(method="PURGE").status, self.mark()), (405, "HIT"))

    def test_the_dashboards_series_exist(self) -> None:
        names = {series.split("{")[0] for series in self.running.metrics()}
        boards = ["dashboards/checache.json", "dashboards/proxy.json", "dashboards/alerts.yml"]
        for page in (*boards, "docs/proxy.md"):
            self.assertLessEqual(set(re.findall(r"\bproxy_\w+", (ROOT / page).read_text())), names)


class Purges(Scene):
    ON_DISK = True
    FLAGS = ("--purge",)

    def test_every_variant_is_purged(self) -> None:
        self.script(Reply([FRESH, "Vary: A"]))
        self.send("A: 1"), self.send("A: 2")
        self.assertEqual([self.send(method="PURGE").status for _ in range(2)], [200, 404])
        self.assertEqual(list(self.store.glob("objects/*/*")), [])
        self.assertEqual(
            [self.mark("A: 1"), self.mark("A: 2"), len(self.asked)], ["MISS"] * 2 + [4]
        )


class Operation(unittest.TestCase):
    def setUp(self) -> None:
        self.directory = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def test_the_example_caches_files_from_nginx(self) -> None:
        self.directory.chmod(0o755)
        (self.directory / "file").write_bytes(body := bytes(range(256)) * 100)
        with (
            nginx(free_port(), "", f"root {self.directory}; expires 1h;") as source,
            proxy(source.port, 1 << 20, program=[BUILT / "examples" / "proxy"]) as running,
        ):
            asked = [{}, {"Range": "bytes=5-24"}, {"Cache-Control": "no-cache"}]
            responses = [fetch(running.port, "/file", headers) for headers in asked]
        seen = [(it.headers["X-Cache"], it.body) for it in responses]
        self.assertEqual(seen, [("MISS", body), ("HIT", body[5:25]), ("MISS", body)])
        self.assertIn("fwd-status=304", responses[2].headers["Cache-Status"])

    def test_an_origin_that_is_down_gives_502(self) -> None:
        with proxy(free_port(), 1 << 20) as running:
            self.assertEqual([fetch(running.port, "/").status for _ in range(2)], [502, 502])
            self.assertEqual(running.counts(), (0, 2))

    def test_the_command_line_reads_the_access_log(self) -> None:
        log, wanted = self.directory / "access.log", visits(300, 1000, 5)
        wanted = [Visit(it.key, it.size) for it in wanted]
        with scripted(answer) as source, proxy(source.port, 1 << 20, f"--access-log={log}") as it:
            hits_of(it.port, wanted)
            fetch(it.port, wanted[0].path(), {"User-Agent": 'a" 200 \\\té'})
        lines = log.read_text().splitlines()
        request = f'"GET {wanted[0].path()} HTTP/1.1" 200 {wanted[0].size}'
        self.assertTrue(lines[-1].endswith(request + r' "-" "a\x22 200 \x5C\x09\xE9"'), lines[-1])
        command: list[str | Path] = [BUILT / "checache", "replay", log, "--capacity=1000", "--json"]
        replayed = json.loads(subprocess.check_output(command))
        self.assertEqual((replayed["requests"], replayed["hits"]), (1001, 1001 - len(set(wanted))))
        subprocess.check_output([BUILT / "checache", "advise", log])

    def test_a_stop_lets_requests_finish(self) -> None:
        begun, may_end = threading.Event(), threading.Event()

        def slowly(_: Request) -> Reply:
            begun.set()
            return Reply([FRESH], body=b"whole", before_end=may_end.wait)

        with (
            scripted(slowly) as source,
            proxy(source.port, 1 << 20, f"--store={self.directory}") as running,
            ThreadPoolExecutor(1) as pool,
        ):
            response = pool.submit(fetch, running.port, "/")
            self.assertTrue(begun.wait(PATIENCE))
            running.process.terminate()
            with self.assertRaises(subprocess.TimeoutExpired):
                running.process.wait(0.5)
            may_end.set()
            self.assertEqual((response.result().body, running.process.wait()), (b"whole", 0))
        self.assertTrue((self.directory / "checache.state").exists())

    def test_tls_on_both_sides_and_the_origin_is_verified(self) -> None:
        cert, key = certificate(self.directory / "ours")
        stranger, _ = certificate(self.directory / "stranger")
        serving, trusting = (
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
            ssl.create_default_context(cafile=cert),
        )
        serving.load_cert_chain(cert, key)
        source, wanted = self.enterContext(scripted(answer, serving)), Visit(1, 50_000)
        for authority, expected in ((cert, ["MISS", "HIT"]), (stranger, [None, None])):
            flags = (f"--tls-cert={cert}", f"--tls-key={key}", f"--upstream-ca={authority}")
            with (
                proxy(f"https://{LOOPBACK}:{source.port}", 1 << 20, *flags) as running,
                closing(HTTPSConnection(LOOPBACK, running.port, context=trusting)) as client,
            ):
                for mark in expected:
                    client.request("GET", wanted.path())
                    response = client.getresponse()
                    seen = (response.status, response.headers["X-Cache"], response.read())
                    self.assertEqual(seen, (200, mark, wanted.body()) if mark else (502, None, b""))

    def test_bad_flags_are_named(self) -> None:
        cert, _ = certificate(self.directory / "one")
        _, other_key = certificate(self.directory / "other")
        taken = self.enterContext(socket.create_server((LOOPBACK, 0)))
        port, missing = taken.getsockname()[1], self.directory / "no" / "such"
        cases: list[dict[str, object]] = [
            {"--capacity": "lots"},
            {"--policy": "best"},
            {"--objective": "load-time"},
            {"--write-cost": -1},
            {"--upstream": 65536},
            {"--upstream": f"ftp://{LOOPBACK}"},
            {"--upstream": f"https://{LOOPBACK}:{port}/path"},
            {"--idle-timeout": "soon"},
            {"--lock-timeout": "0s"},
            {"--min-rate": "0KiB"},
            {"--max-connections": "none"},
            {"--bypass-path": "admin"},
            {"--bypass-cookie": "a=b"},
            {"--ignore-query": "*a"},
            {"--upstream-host": "a b"},
            {"--listen": port},
            {"--metrics": port},
            {"--store": cert},
            {"--access-log": missing},
            {"--tls-key": missing, "--tls-cert": cert},
            {"--tls-key": other_key, "--tls-cert": cert},
            {"--upstream-ca": cert},
            {"--upstream-ca": other_key, "--upstream": f"https://{LOOPBACK}:{port}"},
        ]
        for flags in cases:
            every = {"--listen": 0, "--metrics": 0, "--upstream": port, "--seconds": 5, **flags}
            command = [str(PROXY), *(f"{name}={text}" for name, text in every.items())]
            done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
            self.assertIn(done.returncode, (1, 2), flags)
            self.assertIn(str(next(iter(flags.values()))), done.stderr)

    def test_the_default_objective_is_balanced(self) -> None:
        """The help prints the value that the parser gives a flag which is left out."""
        text = subprocess.check_output([PROXY, "--help"], text=True, timeout=PATIENCE)
        entry = re.split(r"\n +--", text.split("--objective <")[1])[0]
        self.assertEqual(re.findall(r"\[default:\s+(\w+)\]", entry), ["balanced"])

    def test_it_stops_by_itself(self) -> None:
        flags = ["--listen=0", "--metrics=0", f"--upstream={free_port()}", "--seconds=0"]
        subprocess.run([PROXY, *flags], check=True, capture_output=True, timeout=PATIENCE)
