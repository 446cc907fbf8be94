"""What a client or an origin can make the proxy spend."""

import resource
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from certificates import certificate
from example import PROXY, on_a_disk_of, proxy
from mixed import Visit, answer, hits_of
from processes import LOOPBACK, PATIENCE, Client, wait_until
from rig import MIB, Rig, head, load_tests, until_closed  # noqa: F401
from scene import FRESH, STALE
from scripted import Reply, Request

SHORT = Reply([FRESH], body=b"short")
# More than the system buffers between the proxy and a client that does not read.
HUGE = bytes(range(256)) * (30 * MIB // 256)


def trickle(client: socket.socket) -> None:
    """Sends a byte at a time until it is cut off."""
    for _ in range(PATIENCE * 20):
        try:
            client.sendall(b"a")
        except OSError:
            return
        time.sleep(0.05)
    raise TimeoutError("it was never cut off")


class Clients(Rig):
    def test_an_idle_one_is_closed_before_and_after_a_request(self) -> None:
        self.start(SHORT, "--idle-timeout=1s")
        silent, served = self.connect(), self.connect(head())
        self.assertEqual((until_closed(silent), until_closed(served)[-5:]), (b"", b"short"))
        self.await_limit("idle-timeout", 2)
        self.await_metric("proxy_connections", 0)

    def test_a_header_has_one_deadline_however_it_trickles(self) -> None:
        self.start(SHORT, "--header-timeout=500ms")
        half, later = self.connect(b"GET / HT"), self.connect(head())
        wait_until(lambda: later.recv(MIB).endswith(b"short"), "it is served")
        later.sendall(b"GET /")
        trickle(later)
        self.assertEqual(until_closed(half), b"")
        self.await_limit("header-timeout", 2)

    def test_so_has_a_handshake(self) -> None:
        cert, key = certificate(self.directory / "ours")
        self.start(SHORT, "--header-timeout=500ms", f"--tls-cert={cert}", f"--tls-key={key}")
        self.assertEqual(until_closed(self.connect(b"\x16\x03")), b"")
        self.await_limit("header-timeout")

    def test_one_that_never_reads_is_closed_on_a_miss_and_on_a_hit(self) -> None:
        self.start(Reply([FRESH], body=HUGE), "--client-timeout=2s", capacity=64 * MIB)
        self.get("/hit", "Host: a")
        clients = [self.connect(head(path)) for path in ("/hit", "/miss")]
        self.await_limit("client-timeout", 2)
        self.assertLess(max(len(until_closed(it)) for it in clients), len(HUGE))
        self.await_metric("proxy_in_flight_bytes", 0)

    def test_one_that_reads_too_slowly_is_closed(self) -> None:
        self.start(Reply(body=HUGE), "--client-timeout=1s", "--min-rate=1GiB")
        client, received = self.connect(head()), 0
        while piece := client.recv(MIB):
            received += len(piece)
            time.sleep(len(piece) / 8e6)
        self.assertLess(received, len(HUGE))
        self.await_limit("client-timeout")

    def test_a_body_may_neither_stall_nor_trickle(self) -> None:
        self.start(SHORT, "--client-timeout=1s")
        post = head("/", "Content-Length: 99999", method="POST")
        stalled = self.connect(post)
        trickle(self.connect(post))
        self.assertRegex(until_closed(stalled), b"^HTTP/1.1 408")
        self.assertEqual(
            [self.running.limit_hits(it) for it in ("client-timeout", "min-rate")], [1, 1]
        )

    def test_waiting_for_the_origin_is_not_held_against_one(self) -> None:
        slow = Reply(body=b"late", before_start=lambda: time.sleep(2.5))
        self.start(slow, "--idle-timeout=1s", "--header-timeout=1s", "--client-timeout=1s")
        self.assertEqual(self.get().body, b"late")

    def test_sizes_are_bounded(self) -> None:
        self.start(SHORT, "--max-header-size=2000", "--max-request-size=100")
        chunks = b"65\r\n" + bytes(101) + b"\r\n"
        for request, status in [
            (head("/", "Connection: close", "A: " + "a" * 1900), 200),
            (head("/", "A: " + "a" * 2000), 431),
            (head("/", "A: " + "a" * 3000)[:-4], 431),
            (head("/", "Content-Length: 101", method="POST"), 413),
            (head("/", "Transfer-Encoding: chunked", method="POST") + chunks, 413),
        ]:
            if b"chunked" in request:
                # An origin that answers at once would be ahead of the body.
                self.start(Reply(before_start=lambda: time.sleep(5)), "--max-request-size=100")
            self.assertRegex(until_closed(self.connect(request)), b"^HTTP/1.1 %d" % status)
            flag = {431: "max-header-size", 413: "max-request-size"}.get(status)
            self.assertTrue(flag is None or self.running.limit_hits(flag))

    def test_over_a_thousand_idle_ones_block_nobody(self) -> None:
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        running = self.start(SHORT, program=["prlimit", "--nofile=1024:", PROXY])
        [self.connect() for _ in range(1030)]
        self.assertEqual(self.get().body, b"short")
        self.assertEqual(running.figure("limits", "Max open files"), most)

    def test_connections_fit_the_descriptors_that_there_are(self) -> None:
        running = self.start(SHORT, program=["prlimit", "--nofile=128", PROXY])
        [self.connect() for _ in range(200)]
        wait_until(lambda: running.limit_hits("max-connections") >= 200 - 16, "all are accepted")
        self.assertEqual(self.get().body, b"short")
        self.assertIn("allows 128 open files", running.output.read_text())

    def test_a_new_connection_replaces_an_idle_one_but_no_busy_one(self) -> None:
        may_end = threading.Event()
        running = self.start(Reply(body=b"done", before_start=may_end.wait), "--max-connections=2")
        self.await_metric("proxy_connections", 0)
        idle, busy = self.connect(), []
        for count in (1, 2):
            busy.append(self.connect(head(f"/{count}", "Connection: close")))
            wait_until(lambda: len(self.asked) == len(busy), "the origin is asked")
        self.assertEqual([until_closed(it) for it in (idle, self.connect())], [b"", b""])
        may_end.set()
        self.assertEqual([until_closed(it)[-4:] for it in busy], [b"done"] * 2)
        self.assertEqual((running.limit_hits("max-connections"), len(running.warnings())), (2, 1))


class Origins(Rig):
    def test_silence_and_a_trickling_header_give_504(self) -> None:
        for reply in (
            Reply(before_start=lambda: time.sleep(30)),
            Reply(["A: " * 300], pace=(1, 0.05)),
        ):
            running = self.start(reply, "--origin-timeout=700ms")
            self.assertEqual((self.get().status, running.limit_hits("origin-timeout")), (504, 1))
            self.assertEqual(len(running.warnings()), 1)

    def test_so_does_a_handshake_that_never_ends(self) -> None:
        mute = self.enterContext(socket.create_server((LOOPBACK, 0)))
        origin = f"https://{LOOPBACK}:{mute.getsockname()[1]}"
        self.running = self.enterContext(proxy(origin, MIB, "--connect-timeout=300ms"))
        self.assertEqual((self.get().status, self.running.limit_hits("connect-timeout")), (504, 1))

    def test_a_body_that_trickles_is_passed_on_and_not_stored(self) -> None:
        slow = Reply([FRESH], body=bytes(6000), pace=(100, 0.08))
        running = self.start(slow, "--origin-timeout=4s", "--min-rate=1MB")
        self.assertEqual((self.get().body, running.limit_hits("min-rate")), (slow.body, 1))
        self.assertEqual(running.metrics()["proxy_store_objects"], 0)

    def test_an_object_over_the_limit_is_passed_on(self) -> None:
        running = self.start(answer, "--max-object-size=5000")
        wanted = [Visit(1, size, kind) for size in (5000, 5001) for kind in ("plain", "chunked")]
        self.assertEqual([hits_of(running.port, [it] * 2) for it in wanted], [1, 1, 0, 0])
        self.assertEqual(running.limit_hits("max-object-size"), 4)
        self.assertNotIn("stored", self.get(wanted[-1].path()).headers["Cache-Status"])

    def test_fetches_with_no_client_are_bounded(self) -> None:
        lines = [*STALE, "Cache-Control: stale-while-revalidate=500"]

        def hold(request: Request) -> Reply:
            wait = 30 if "if-none-match" in request.headers else 0
            return Reply(lines, before_start=lambda: time.sleep(wait))

        running = self.start(hold, "--max-background=2")
        marks = [self.mark(f"/{n}") for n in [*range(5)] * 2]
        self.assertEqual(marks, ["MISS"] * 5 + ["STALE"] * 5)
        self.await_limit("max-background", 3)
        self.await_metric("proxy_origin_requests_total", 7)
        running.process.kill()


class Fills(Rig):
    def test_large_chunked_bodies_at_once_take_bounded_memory(self) -> None:
        def huge(_: Request) -> Reply:
            return Reply([FRESH], body=HUGE, chunked=True)

        running = self.start(huge, capacity=32 * MIB)
        before = running.figure("status", "VmHWM:")
        with ThreadPoolExecutor(20) as pool:
            self.assertTrue(all(pool.map(lambda n: self.get(f"/{n}").body == HUGE, range(20))))
        grown = (running.figure("status", "VmHWM:") - before) / 1024
        print(f"\n  twenty bodies of 30 MiB took {grown:.0f} MiB")
        self.assertLess(grown, 4 * 32)
        self.assertGreater(running.limit_hits("max-in-flight"), 0)
        self.await_metric("proxy_in_flight_bytes", 0)

    def test_an_evicted_body_counts_while_it_is_read(self) -> None:
        running = self.start(Reply([FRESH], body=HUGE), "--policy=lru", capacity=32 * MIB)
        self.get("/1", "Host: a")
        reader = self.connect(head("/1"))
        reader.recv(1)
        self.assertEqual([self.mark(it) for it in ("/2", "/3", "/3", "/2")], ["MISS"] * 3 + ["HIT"])
        self.assertGreater(running.metrics()["proxy_in_flight_bytes"], len(HUGE))
        reader.close()
        self.await_metric("proxy_in_flight_bytes", 0)

    def test_waiters_for_a_slow_object_do_not_queue_behind_each_other(self) -> None:
        # No response ends until all ten clients have a first byte.
        begun = threading.Barrier(11, timeout=PATIENCE)
        may_end = threading.Event()
        slow = Reply([FRESH], body=bytes(100_000), before_end=may_end.wait)
        running = self.start(slow, "--lock-timeout=1s")

        def ask(_: int) -> bytes:
            with closing(Client(running.port)) as client:
                client.connection.request("GET", "/")
                response = client.connection.getresponse()
                begun.wait()
                return response.read()

        with ThreadPoolExecutor(10) as pool:
            bodies = pool.map(ask, range(10))
            begun.wait()
            may_end.set()
            self.assertEqual(set(bodies), {slow.body})
        self.assertGreater(running.limit_hits("lock-timeout"), 0)
        self.assertEqual(self.mark(), "HIT")

    def test_a_range_does_not_wait_for_the_whole(self) -> None:
        may_end = threading.Event()

        def slow(request: Request) -> Reply:
            reply = answer(request)
            return (
                reply
                if reply.status == 206
                else Reply([FRESH], body=reply.body, before_end=may_end.wait)
            )

        running = self.start(slow, "--lock-timeout=1h")
        parts = [Visit(1, 500_000, span=range(n, n + 9)) for n in range(1, 5)]
        self.assertEqual(hits_of(running.port, parts), 0)
        may_end.set()
        wait_until(lambda: hits_of(running.port, parts[:1]) == 1, "it is filled")
        self.assertEqual(sum("range" not in it.headers for it in self.asked), 1)

    def test_a_client_that_leaves_evicts_nothing(self) -> None:
        hot = [Visit(key, 100_000) for key in range(300)]

        def either(request: Request) -> Reply:
            return Reply([FRESH], body=HUGE) if request.target == "/" else answer(request)

        for flags in (["--policy=auto"], ["--policy=pingora-lru", f"--store={self.directory}"]):
            running = self.start(either, *flags, capacity=32 * MIB)
            hits_of(running.port, hot)
            for _ in range(2):
                with self.connect(head()) as client:
                    client.recv(1)
                self.await_metric("proxy_connections", 0)
            self.assertEqual(hits_of(running.port, hot), len(hot))


class Disks(Rig):
    def test_only_the_blocks_that_are_sent_are_read(self) -> None:
        whole, store = Reply([FRESH, 'ETag: "a"'], body=HUGE), f"--store={self.directory}"
        first = self.start(whole, store, capacity=64 * MIB)
        self.get("/", "Host: a")
        first.process.terminate()
        first.process.wait()
        running = self.start(whole, store, capacity=64 * MIB)
        for method, line, status, most in [
            ("HEAD", "A: 1", 200, 50_000),
            ("GET", 'If-None-Match: "a"', 304, 50_000),
            ("GET", "Range: bytes=20000000-20000009", 206, 600_000),
            ("GET", "Range: bytes=0-9,20000000-20000009", 206, 1_200_000),
        ]:
            before = running.figure("io", "rchar:")
            response = self.get("/", "Host: a", line, method=method)
            self.assertEqual((response.status, response.headers["X-Cache"]), (status, "HIT"))
            self.assertLess(running.figure("io", "rchar:") - before, most, line)

        (file,) = self.directory.glob("objects/*/*")
        with file.open("r+b") as damaged:
            damaged.seek(20_000_000)
            damaged.write(b"rot")
        response = self.get("/", "Host: a", "Range: bytes=20000000-20000009")
        self.assertEqual(
            (response.headers["X-Cache"], response.body), ("MISS", HUGE[20_000_000:][:10])
        )

    def test_a_full_one_warns_once_and_makes_room(self) -> None:
        small = on_a_disk_of(4 * MIB, self.directory)
        for policy in ("auto", "pingora-lru"):
            flags = (f"--store={self.directory}", f"--policy={policy}")
            running = self.start(answer, *flags, capacity=64 * MIB, program=small)
            hits_of(running.port, [Visit(key, 50_000) for key in range(150)])
            for hot in (Visit(900, 50_000), Visit(901, 2 * MIB), Visit(902, 500_000, "chunked")):
                self.assertEqual(hits_of(running.port, [hot] * 3), 2, hot)

            # Neither can ever fit.
            for kind in ("plain", "chunked"):
                response = self.get(Visit(1, 9 * MIB, kind).path())
                self.assertEqual(response.body, Visit(1, 9 * MIB).body())
                self.assertEqual(response.headers["Cache-Status"], "checache; fwd=uri-miss")
            before = running.metrics()["proxy_origin_bytes_total"]
            hits_of(running.port, [Visit(2, 9 * MIB, span=range(n, n + 1)) for n in range(5)])
            self.assertEqual(running.metrics()["proxy_origin_bytes_total"], before + 5)
            (warning,) = running.warnings()
            self.assertIn("No space left", warning)

    def test_a_fill_behind_a_range_is_given_up_and_not_tried_for_each(self) -> None:
        def longer(request: Request) -> Reply:
            return (
                answer(request) if "range" in request.headers else Reply([FRESH], 200, HUGE, True)
            )

        running = self.start(longer)
        parts = [Visit(1, 500_000, span=range(n, n + 1)) for n in range(9)]
        hits_of(running.port, parts[:1])
        self.await_limit("max-object-size")
        hits_of(running.port, parts)
        self.assertEqual(sum("range" not in it.headers for it in self.asked), 1)
        self.assertLess(running.metrics()["proxy_origin_bytes_total"], 2 * MIB)
