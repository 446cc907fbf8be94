"""The proxy in front of a real site: its users, its rules, its outages and its logs."""

import json
import shutil
import signal
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from certificates import certificate
from example import PROXY, after_mounting, proxy
from mixed import Visit, answer, hits_of, visits
from processes import BUILT, LOOPBACK, ROOT, free_port, wait_until
from rig import MIB, Rig, load_tests, until_closed  # noqa: F401
from scene import FRESH, HANG_UP, TAG, date
from scripted import Reply, Request, scripted

OLD = f"Last-Modified: {date(-1e6)}"
PAGE = Reply([FRESH, TAG], body=b"page")


class Users(Rig):
    def test_no_lifetime_is_made_up_for_a_page_that_may_be_personal(self) -> None:
        def greet(request: Request) -> Reply:
            user = request.headers.get("cookie") or request.headers.get("authorization", "nobody")
            return Reply([OLD, f"Cache-Control: {request.target[1:]}"], body=user.encode())

        users = ["Cookie: a", "Authorization: b", "A: nobody", "Cookie: c", "Authorization: d"]
        for flags in ([], ["--default-ttl=1h"]):
            self.start(greet, *flags)
            for path in ("/x", "/public", "/must-revalidate"):
                bodies = [self.get(path, user).body.decode() for user in users]
                self.assertEqual(bodies, [user.split()[1] for user in users])
                self.assertEqual(self.mark(path), "HIT")
            self.assertEqual([self.mark("/max-age=60", it) for it in users[::3]], ["MISS", "HIT"])

    def test_http_1_0_gets_a_plain_body_and_no_hints(self) -> None:
        hint = b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"
        self.start(Reply([FRESH], body=b"plain", chunked=True, interim=hint))
        for request in (b"/a HTTP/1.0", b"/a HTTP/1.0", b"/b HTTP/1.0\r\nConnection: keep-alive"):
            header, body = until_closed(self.connect(b"GET %b\r\n\r\n" % request)).split(
                b"\r\n\r\n"
            )
            self.assertEqual((header[9:12], body), (b"200", b"plain"))
            self.assertNotRegex(header.lower(), b"chunked|keep-alive")
        self.assertRegex(self.asked[0].headers["host"], f"^{LOOPBACK}:")

    def test_http_1_1_needs_one_host(self) -> None:
        self.start(PAGE)
        for lines in (
            b"",
            b"Host:\r\n",
            b"Host: a b\r\n",
            b"Host: a/b\r\n",
            b"Host: a\r\nHost: b\r\n",
        ):
            response = until_closed(self.connect(b"GET / HTTP/1.1\r\n%b\r\n" % lines))
            self.assertRegex(response, b"^HTTP/1.1 400", lines)
        self.assertEqual(self.asked, [])

    def test_the_origin_learns_of_the_client_and_not_what_it_claims(self) -> None:
        claims = ["X-Forwarded-For: a", "Via: 1.1 b", "X-Forwarded-Proto: https"]
        claims += ["X-Forwarded-Host: c", "Forwarded: for=d", "X-Real-IP: e"]
        names = [claim.split(":")[0].lower() for claim in claims]
        lists = [f"a, {LOOPBACK}", "1.1 b, 1.1 checache"]
        for flags, lines, expected in [
            ([], [], [LOOPBACK, "1.1 checache", "http", None, None, None]),
            ([], claims, [*lists, "http", None, None, None]),
            (["--trust-forwarded"], claims, [*lists, "https", "c", "for=d", "e"]),
        ]:
            self.start(PAGE, *flags)
            self.get("/", *lines)
            self.assertEqual([self.asked[-1].headers.get(name) for name in names], expected)
        self.assertEqual([self.mark(), self.mark("/", claims[2])], ["MISS", "HIT"])
        self.get(method="POST")
        self.assertEqual([self.mark(), self.mark("/", claims[2])], ["MISS", "MISS"])

    def test_a_page_that_varies_by_address_is_not_stored(self) -> None:
        self.start(Reply([FRESH, "Vary: X-Forwarded-For"]))
        self.assertEqual([self.mark(), self.mark()], ["MISS", "MISS"])

    def test_conditional_requests_fill_a_cold_cache(self) -> None:
        def judge(request: Request) -> Reply:
            is_asking = {"if-none-match", "if-modified-since"} & set(request.headers)
            control = "Cache-Control: private" if request.target == "/own" else FRESH
            return Reply([control, TAG, OLD], 304 if is_asking else 200, b"page")

        self.start(judge)
        tag, since = 'If-None-Match: "a"', f"If-Modified-Since: {date(0)}"
        for path, line, threads in (("/a", tag, 1), ("/b", since, 1), ("/c", tag, 10)):
            self.asked.clear()
            with ThreadPoolExecutor(threads) as pool:
                responses = list(pool.map(self.get, [path] * 10, [line] * 10))
            self.assertEqual({it.status for it in responses}, {304})
            self.assertEqual((self.get(path).body, len(self.asked)), (b"page", 2))
        self.assertEqual([self.get("/own", tag).status for _ in range(2)], [304, 304])
        self.assertIn("if-none-match", self.asked[-1].headers)


class Outages(Rig):
    def test_a_reload_gets_the_fresh_copy(self) -> None:
        down: list[Reply] = []
        running = self.start(
            lambda it: (
                down[-1] if down else Reply([f"Cache-Control: {it.target[1:]}"], body=b"kept")
            )
        )
        paths = ["/max-age=600", "/s-maxage=600", "/max-age=600,must-revalidate"]
        [self.get(path) for path in paths]
        for failure in (HANG_UP, Reply(status=503)):
            down.append(failure)
            for path in paths:
                for control in ("no-cache", "max-age=0", "min-fresh=9999"):
                    response = self.get(path, f"Cache-Control: {control}")
                    self.assertEqual((response.status, response.body), (200, b"kept"), path)
        self.assertEqual(len(running.warnings()), 1)

    def test_s_maxage_yields_to_a_directive_that_allows_stale_copies(self) -> None:
        down: list[Reply] = []

        def stale(request: Request) -> Reply:
            lines = [f"Cache-Control: s-maxage=1, {request.target[1:]}", "Age: 5", TAG]
            return down[0] if down else Reply(lines)

        self.start(stale)
        paths = ["/stale-if-error=99", "/stale-while-revalidate=99", "/x"]
        paths.append("/stale-if-error=99,proxy-revalidate")
        [self.get(path) for path in paths]
        down.append(HANG_UP)
        self.assertEqual([self.get(path).status for path in paths], [200, 200, 504, 504])

    def test_an_origin_that_is_down_is_logged_once(self) -> None:
        port = free_port()
        self.running = self.enterContext(proxy(port, MIB))
        self.assertEqual({self.get(f"/{n}").status for n in range(20)}, {502})
        self.connect(b"nonsense\r\n\r\n").recv(1)
        (warning,) = self.running.warnings()
        self.assertRegex(warning, f"{port}.*refused")

    def test_the_origins_name_is_followed(self) -> None:
        hosts, other = self.directory / "hosts", "127.0.0.2"
        port = self.enterContext(scripted(lambda _: Reply(body=b"old"))).port
        self.enterContext(scripted(lambda _: Reply(body=b"new"), address=(other, port)))
        names, switch = "127.0.0.3 origin.test\n{} origin.test\n", self.directory / "switch"
        hosts.write_text(names.format(LOOPBACK))
        # With only that file to go by, no name server is asked.
        switch.write_text("hosts: files\n")
        program = after_mounting("--bind", switch, "/etc/nsswitch.conf")[:-1]
        program += after_mounting("--bind", hosts, "/etc/hosts")
        started = proxy(f"origin.test:{port}", MIB, "--resolve-every=100ms", program=program)
        self.running = self.enterContext(started)
        self.assertEqual(self.get().body, b"old")
        hosts.write_text("")
        wait_until(lambda: bool(self.running.warnings()), "the name is missed")
        self.assertEqual(self.get().body, b"old")
        hosts.write_text(names.format(other))
        wait_until(lambda: self.get().body == b"new", "the new address is used")


class Rules(Rig):
    def test_a_default_lifetime_is_for_responses_with_none(self) -> None:
        replies = {"/none": Reply(), "/old": Reply([OLD]), "/own": Reply([FRESH])}
        refused = {"/error": Reply(status=500), "/private": Reply(["Cache-Control: private"])}
        self.start(lambda request: (replies | refused)[request.target], "--default-ttl=10m")
        for path, ttl in zip(replies, ("59", "59", "359"), strict=True):
            self.get(path)
            self.assertRegex(self.get(path).headers["Cache-Status"], rf"hit; ttl={ttl}\d$")
        self.assertEqual({self.mark(path) for path in [*refused] * 2}, {"MISS"})

    def test_paths_and_cookies_bypass(self) -> None:
        self.start(PAGE, "--bypass-path=/admin/", "--bypass-cookie=id", "--bypass-cookie=wp_*")
        for path in ("/admin/", "/admin/a?b", "/%61dmin/a", "/x/../admin/a", "/.//admin/a"):
            self.assertEqual([self.mark(path), self.mark(path)], ["MISS"] * 2, path)
        self.assertEqual([self.mark("/administer") for _ in range(2)], ["MISS", "HIT"])
        cookies = ["id=1", "a=1; wp_user=2", "a=id", "idea=1", "a=1;id=2"]
        marks = [self.mark("/", f"Cookie: {cookie}") for cookie in cookies]
        self.assertEqual(marks, ["MISS", "MISS", "MISS", "HIT", "MISS"])

    def test_parameters_are_left_out_of_the_key(self) -> None:
        self.start(PAGE, "--ignore-query=utm_*", "--ignore-query=ref", "--purge")
        paths = [
            "/?utm_a=1",
            "/",
            "/?ref&utm_b=2",
            "/?a=1&ref=2",
            "/?a=1",
            "/?refs=1",
            "/?ref=1;a=2",
        ]
        marks = ["MISS", "HIT", "HIT", "MISS", "HIT", "MISS", "MISS"]
        self.assertEqual(([self.mark(it) for it in paths], self.asked[0].target), (marks, paths[0]))
        for method in ("PURGE", "POST"):
            self.assertEqual(
                (self.get("/?ref=9", method=method).status, self.mark()), (200, "MISS")
            )

    def test_the_origin_can_have_its_own_host(self) -> None:
        self.start(PAGE, "--upstream-host=inner.test")
        self.get("/", "Host: outer.test")
        sent = [self.asked[0].headers[name] for name in ("host", "x-forwarded-host")]
        self.assertEqual(sent, ["inner.test", "outer.test"])

    def test_a_reload_can_be_ignored(self) -> None:
        self.start(PAGE, "--ignore-no-cache")
        controls = ["x", "No-Cache", "max-age=0", "x, min-fresh=9999", "no-cache, no-store"]
        marks = [self.mark("/", f"Cache-Control: {control}") for control in controls]
        self.assertEqual(marks, ["MISS", "HIT", "HIT", "HIT", "MISS"])


class Starts(Rig):
    def test_the_systems_authorities_matter_only_for_a_tls_origin(self) -> None:
        missing = f"SSL_CERT_FILE={self.directory}/missing"
        self.start(PAGE, program=["env", missing, PROXY])
        self.assertEqual(self.get().body, b"page")
        flags = [
            "--listen=0",
            "--metrics=0",
            "--seconds=5",
            f"--upstream=https://{LOOPBACK}:{free_port()}",
        ]
        done = subprocess.run(["env", missing, PROXY, *flags], capture_output=True, text=True)
        self.assertEqual(done.returncode, 1)
        self.assertRegex(done.stderr, f"^error: cannot get the authorities .* from {missing}")

    def test_a_store_that_is_read_only_is_named_and_served(self) -> None:
        store = self.directory / "store"
        shutil.copytree(ROOT / "tests" / "pingora" / "store-1", store)
        program = after_mounting("--bind", "-o", "ro", store, store)
        running = self.start(PAGE, f"--store={store}", program=program)
        self.assertIn(f"--store {store} is read-only", running.warnings()[0])
        self.assertEqual([self.mark("/plain", "Host: fixture"), self.mark()], ["HIT", "MISS"])


class Logs(Rig):
    def test_advice_on_the_extended_log_sets_aside_what_cannot_be_cached(self) -> None:
        log, capacity = self.directory / "access.log", 1_000_000
        self.start(answer, f"--access-log={log}", "--access-log-extended", capacity=capacity)
        kinds = ["plain"] * 3 + ["no-store"] * 2
        wanted = [Visit(it.key, 5000, kinds[it.key % 5]) for it in visits(2000, 5000, 6)]
        hit_ratio = hits_of(self.running.port, wanted) / len(wanted)
        wait_until(lambda: log.read_text().count("\n") == len(wanted), "all are logged")

        def advise(*flags: str) -> str:
            return subprocess.check_output([BUILT / "checache", "advise", log, *flags], text=True)

        line = json.loads(advise("--weighted", f"--capacity={capacity}", "--json"))
        self.assertAlmostEqual(line["overall_hit_ratio"], hit_ratio, delta=0.03)
        text, aside = advise(), sum(it.kind == "no-store" for it in wanted)
        self.assertIn(f"set aside {aside:,} requests that could not be cached", text)
        self.assertRegex(text, r"\n    checache-proxy --capacity \d{6,} --objective \w+\n$")
        self.assertNotIn("set aside", advise("--all-rows"))

    def test_a_signal_reopens_the_log(self) -> None:
        log = self.directory / "access.log"
        running = self.start(PAGE, f"--access-log={log}")
        for sent in (signal.SIGHUP, signal.SIGUSR1):
            log.rename(self.directory / sent.name)
            running.process.send_signal(sent)
            wait_until(log.exists, "it is reopened")
            wait_until(lambda: self.get("/new").status == 200 and "/new" in log.read_text(), "used")
        self.assertEqual(running.warnings(), [])

    def test_a_signal_rereads_the_certificate_and_a_bad_one_is_not_taken(self) -> None:
        cert, key = certificate(self.directory / "ours")
        running = self.start(PAGE, f"--tls-cert={cert}", f"--tls-key={key}")

        def is_served(text: str) -> bool:
            return ssl.get_server_certificate((LOOPBACK, running.port)) == text

        first = cert.read_text()
        key.write_text("half written")
        running.process.send_signal(signal.SIGHUP)
        wait_until(lambda: str(key) in "".join(running.warnings()), "it warns")
        self.assertTrue(is_served(first))
        certificate(self.directory / "ours")
        running.process.send_signal(signal.SIGHUP)
        wait_until(lambda: is_served(cert.read_text()), "the new one is served")

    def test_a_log_that_cannot_be_written_warns_once(self) -> None:
        running = self.start(PAGE, "--access-log=/dev/full")
        self.assertEqual({self.get().body for _ in range(9)}, {b"page"})
        self.assertEqual(len(running.warnings()), 1)

    def test_the_command_line_reads_the_extended_log_with_no_flag(self) -> None:
        log = self.directory / "access.log"
        self.start(
            lambda request: replace(PAGE, body=bytes(int(request.target[1:]) + 100)),
            f"--access-log={log}",
            "--access-log-extended",
        )
        for host in ("a.example", "B.example:8080", "intranet") * 2:
            [self.get(f"/{n}", f"Host: {host}") for n in range(20)]
        wait_until(lambda: log.read_text().count("\n") == 120, "all are logged")
        line = rf'(?m)^b\.example:8080 {LOOPBACK} - - .* 200 100 "-" "-" cache=HIT rt=\d+\.\d{{3}}$'
        self.assertRegex(log.read_text(), line)
        command: list[str | Path] = [BUILT / "checache", "replay", log, "--capacity=1000", "--json"]
        replayed = json.loads(subprocess.check_output(command))
        self.assertEqual((replayed["requests"], replayed["hits"]), (120, 60))
        subprocess.check_output([BUILT / "checache", "advise", log])
        self.get("/1", 'Host: a" b')
        wait_until(lambda: f"\n- {LOOPBACK} - - " in log.read_text(), "a bad host is left out")
