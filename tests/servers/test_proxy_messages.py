"""Pipelines, codings, ranges and the requests that the proxy answers itself."""

import random
import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from processes import PATIENCE, wait_until
from rig import MIB, Rig, head, load_tests, until_closed  # noqa: F401
from scene import FRESH, STALE
from scripted import Reply, Request

BROWSERS = ["gzip, deflate, br", "gzip, deflate, br, zstd", "GZIP;q=0.9,deflate", "gzip"]


def echo(request: Request) -> Reply:
    return Reply([FRESH], body=f"<{request.target}>".encode())


def answers(client: socket.socket) -> list[bytes]:
    return re.findall(rb"(?s)HTTP/1.1 200 .*?<(.*?)>", until_closed(client))


class Pipelines(Rig):
    def test_three_requests_in_one_write_are_answered_in_order(self) -> None:
        self.start(echo)
        post = head("/b", "Content-Length: 2", method="POST") + b"xy"
        for _misses_and_then_hits in range(2):
            client = self.connect(head("/a") + post + head("/c", "Connection: close"))
            self.assertEqual(answers(client), [b"/a", b"/b", b"/c"])

    def test_so_is_a_request_that_comes_during_a_slow_one(self) -> None:
        may_start = threading.Event()
        self.start(lambda request: replace(echo(request), before_start=may_start.wait))
        client = self.connect(head("/a"))
        wait_until(lambda: bool(self.asked), "the first is at the origin")
        client.sendall(head("/b", "Connection: close"))
        threading.Timer(0.2, may_start.set).start()
        self.assertEqual(answers(client), [b"/a", b"/b"])

    def test_and_all_that_a_client_sent_before_it_half_closed(self) -> None:
        self.start(lambda it: replace(echo(it), before_start=lambda: threading.Event().wait(0.1)))
        for paths in (["/a"], ["/b", "/a", "/c"]):
            client = self.connect(b"".join(map(head, paths)))
            client.shutdown(socket.SHUT_WR)
            self.assertEqual(answers(client), [path.encode() for path in paths])
        self.await_metric("proxy_connections", 0)


class Writes(Rig):
    """The proxy holds a short write back, to send it with the next."""

    def test_responses_of_every_size_around_one_packet_arrive_whole_and_in_order(self) -> None:
        def body(size: int) -> bytes:
            return random.Random(size).randbytes(size)

        self.start(lambda it: Reply([FRESH], body=body(int(it.target[1:]))), capacity=16 * MIB)
        sizes = [0, 1, *range(1200, 1470), 2 * MIB, 3000]
        for mark in (b"MISS", b"HIT"):
            client = self.connect(b"".join(head(f"/{size}") for size in sizes))
            client.shutdown(socket.SHUT_WR)
            rest = until_closed(client)
            for size in sizes:
                header, rest = rest.split(b"\r\n\r\n", 1)
                self.assertTrue(header.startswith(b"HTTP/1.1 200 "), size)
                self.assertIn(b"X-Cache: " + mark, header)
                self.assertEqual(rest[:size], body(size))
                rest = rest[size:]
            self.assertEqual(rest, b"")

    def test_a_long_header_does_not_wait_for_its_body(self) -> None:
        may_end = threading.Event()
        self.start(Reply([FRESH, "A: " + "a" * 2000], body=b"x", before_end=may_end.wait))
        self.addCleanup(may_end.set)
        self.assertEqual(self.connect(head()).recv(12), b"HTTP/1.1 200")

    def test_a_response_that_is_cut_off_still_has_its_header(self) -> None:
        self.start(Reply([FRESH], body=b"half", before_end=lambda: threading.Event().wait(0.3)))
        self.assertRegex(until_closed(self.connect(head())), rb"(?s)^HTTP/1.1 200 .*\r\n\r\nhal$")


class Headers(Rig):
    def test_a_hit_has_the_origins_fields_whether_they_are_few_many_or_long(self) -> None:
        """The store compresses a long header, and leaves a short one as it is."""
        odd = ["x-oDD: a  b", "X-Empty: ", "X-Twice: 1", "X-Twice: 2"]
        fields = {f"/{size}": [*odd, "X-Long: " + "a" * size] for size in range(800, 1000)}
        fields["/many"] = [f"X-{index}: 1" for index in range(60)]
        for flags in ([], [f"--store={self.directory}"]):
            self.start(lambda it: Reply([FRESH, *fields[it.target]], body=b"page"), *flags)
            for path, lines in fields.items():
                self.get(path)
                hit = self.get(path)
                seen = [f"{name}: {value}" for name, value in hit.headers.items()]
                self.assertEqual((hit.headers["X-Cache"], hit.body), ("HIT", b"page"))
                self.assertCountEqual([it for it in seen if it in lines], lines)


class Codings(Rig):
    def serve(self, *codings: str, lines: tuple[str, ...] = (FRESH,)) -> None:
        """An origin that uses the first of its codings that a request accepts."""

        def choose(request: Request) -> Reply:
            accepted = request.headers.get("accept-encoding", "").lower()
            used = [it for it in self.codings if re.search(rf"{it}(?!;q=0(,|$))", accepted)][:1]
            labels = [f"Content-Encoding: {it}" for it in used]
            body = "".join(used).encode() or b"plain"
            return Reply([*self.lines, "Vary: Accept-Encoding, A", *labels], body=body)

        self.codings, self.lines = codings, lines
        self.start(choose)

    def bodies(self, *spellings: str) -> list[bytes]:
        return [self.get("/", f"Accept-Encoding: {it}").body for it in spellings]

    def test_there_are_as_many_misses_as_the_origin_has_codings(self) -> None:
        self.serve("gzip")
        plain = ["identity", "", "gzip;q=0", "compress"]
        self.assertEqual(self.bodies(*plain, *BROWSERS), [b"plain"] * 4 + [b"gzip"] * 4)
        self.assertEqual(len(self.asked), 2)
        self.assertEqual(self.mark("/", "Accept-Encoding: gzip", "A: 1"), "MISS")

    def test_each_client_gets_a_coding_that_it_accepts(self) -> None:
        self.serve("br", "gzip")
        bodies = self.bodies(*BROWSERS, "br;q=0, gzip", "br", "identity")
        self.assertEqual(bodies, [b"br", b"br", b"gzip", b"gzip", b"gzip", b"br", b"plain"])
        self.assertEqual(len(self.asked), 3)

    def test_an_origin_that_does_not_compress_is_asked_once_by_browsers(self) -> None:
        self.serve()
        self.assertEqual((self.bodies(*BROWSERS[::-1]), len(self.asked)), ([b"plain"] * 4, 1))
        self.assertEqual(self.mark("/", "Accept-Encoding: gzip, identity;q=0"), "MISS")

    def test_an_odd_client_costs_the_others_no_compression(self) -> None:
        self.serve("gzip")
        self.assertEqual(self.bodies("br", "br", BROWSERS[0]), [b"plain", b"plain", b"gzip"])
        self.assertEqual(len(self.asked), 2)

    def test_a_stale_variant_gives_way_to_one_in_another_coding(self) -> None:
        self.serve("br", lines=STALE)
        self.bodies(BROWSERS[0])
        self.codings, self.lines = ("gzip",), (FRESH,)
        self.assertEqual((self.bodies(*BROWSERS), len(self.asked)), ([b"gzip"] * 4, 2))

    def test_clients_share_a_fetch_before_its_coding_is_known(self) -> None:
        def slowly(request: Request) -> Reply:
            is_coded = "gzip" in request.headers["accept-encoding"]
            lines = [FRESH, "Vary: Accept-Encoding", *["Content-Encoding: gzip"] * is_coded]
            return Reply(lines, body=b"page", before_end=lambda: not threading.Event().wait(0.3))

        self.start(slowly)
        self.get()
        with ThreadPoolExecutor(8) as pool:
            bodies = set(pool.map(lambda _: self.bodies(BROWSERS[0])[0], range(8)))
        self.assertEqual((bodies, len(self.asked)), ({b"page"}, 2))

    def test_an_unknown_transfer_coding_is_a_502(self) -> None:
        self.start(Reply([FRESH, "Transfer-Encoding: gzip"], body=b"coded", chunked=True))
        self.assertEqual([self.get().status for _ in range(2)], [502, 502])
        self.assertIn("transfer coding", "".join(self.running.warnings()))


class Requests(Rig):
    def test_a_range_of_an_object_that_has_changed_does_not_wait_for_the_whole(self) -> None:
        may_end, new = threading.Event(), b"n" * 500_000

        def changed(request: Request) -> Reply:
            if len(self.asked) == 1:
                return Reply(STALE, body=b"o" * 500_000)
            if "range" in request.headers:
                return Reply([FRESH, "Content-Range: bytes 0-9/500000"], 206, new[:10])
            return Reply([FRESH], body=new, before_end=lambda: may_end.wait(2 * PATIENCE))

        self.start(changed)
        self.get()
        self.assertEqual(self.get("/", "Range: bytes=0-9").body, new[:10])
        may_end.set()
        wait_until(lambda: len(self.asked) == 3, "the whole is fetched behind it")
        self.assertEqual((self.get().body, len(self.asked)), (new, 3))

    def test_a_range_of_one_that_has_not_comes_from_the_store(self) -> None:
        self.start(lambda it: Reply(STALE, 304 if "if-none-match" in it.headers else 200, b"01234"))
        self.get()
        response = self.get("/", "Range: bytes=1-2")
        self.assertEqual((response.status, response.body), (206, b"12"))

    def test_a_bypass_is_named(self) -> None:
        self.start(echo, "--bypass-path=/own", "--bypass-cookie=id")
        for response in (self.get("/own"), self.get("/", "Cookie: id=1")):
            self.assertEqual(response.headers["Cache-Status"], "checache; fwd=bypass")

    def test_max_forwards_is_obeyed_by_options_and_trace(self) -> None:
        self.start(echo)
        methods = ("OPTIONS", "TRACE")
        statuses = [self.get("/", "Max-Forwards: 0", method=it).status for it in methods]
        self.assertEqual((statuses, self.asked), ([200, 405], []))
        for method in (*methods, "GET"):
            self.get("/", "Max-Forwards: 3", method=method)
        self.assertEqual([it.headers["max-forwards"] for it in self.asked], ["2", "2", "3"])
