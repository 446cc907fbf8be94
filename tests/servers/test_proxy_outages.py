"""An outage of the origin shows in the series and the health checks, and is ridden out."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException

from example import proxy
from processes import LOOPBACK, PATIENCE, fetch, free_port, wait_until
from rig import MIB, Rig, load_tests  # noqa: F401
from scene import FRESH, HANG_UP, STALE
from scripted import Reply, scripted

COVERED = Reply([*STALE, "Cache-Control: stale-if-error=600"], body=b"old")
UNAVAILABLE = Reply(status=503)
NEW = Reply([FRESH], body=b"new")


class Signs(Rig):
    def failures(self) -> list[float]:
        metrics, kinds = self.running.metrics(), ("connect", "timeout", "response", "status")
        return [metrics[f'proxy_origin_failures_total{{kind="{kind}"}}'] for kind in kinds]

    def health(self) -> list[float]:
        checks = [fetch(self.running.metrics_port, it) for it in ("/health", "/health/origin")]
        return [*(it.status for it in checks), self.running.metrics()["proxy_origin_up"]]

    def test_an_origin_that_is_down_moves_the_series_until_it_is_back(self) -> None:
        port = free_port()
        self.running = self.enterContext(proxy(port, MIB))
        wait_until(lambda: self.health() == [200, 200, 1], "it is healthy")
        self.assertEqual(self.running.metrics()['proxy_responses_total{status="502"}'], 0)
        self.assertEqual({self.get(f"/{n}").status for n in range(200)}, {502})
        self.assertEqual(self.running.metrics()['proxy_responses_total{status="502"}'], 200)
        self.assertEqual((self.failures(), self.health()), ([200, 0, 0, 0], [200, 503, 0]))
        with scripted(lambda _: NEW, address=(LOOPBACK, port)):
            self.assertEqual((self.get().status, self.health()), (200, [200, 200, 1]))

    def test_each_kind_of_failure_status_and_wait_is_counted_once(self) -> None:
        hung = Reply(before_start=lambda: threading.Event().wait(3))
        replies = {
            "/hung": hung,
            "/gone": HANG_UP,
            "/busy": UNAVAILABLE,
            "/none": Reply(status=404),
        }
        self.start(lambda request: replies[request.target], "--origin-timeout=1s")
        statuses = [self.get(path).status for path in replies] + [self.get(method="PURGE").status]
        self.assertEqual((statuses, self.failures()), ([504, 502, 503, 404, 405], [0, 1, 1, 1]))
        metrics = self.running.metrics()
        self.assertEqual(
            {metrics[f'proxy_responses_total{{status="{it}"}}'] for it in statuses}, {1}
        )
        self.assertEqual(metrics["proxy_origin_latency_seconds_count"], 4)
        self.assertGreaterEqual(metrics["proxy_origin_latency_seconds_sum"], 0.9)

    def test_a_proxy_that_stops_is_not_healthy(self) -> None:
        may_end = threading.Event()
        running = self.start(Reply(before_start=may_end.wait))
        with ThreadPoolExecutor(1) as pool:
            pool.submit(self.get)
            wait_until(lambda: bool(self.asked) and self.health()[0] == 200, "it is busy")
            running.process.terminate()
            wait_until(lambda: self.health()[0] == 503, "it says that it stops")
            may_end.set()


class RidingOut(Rig):
    def fill(self, paths: list[str], *flags: str, first: Reply = COVERED) -> None:
        self.reply = first
        self.start(lambda request: NEW if request.target == "/well" else self.reply, *flags)
        for path in paths:
            self.get(path)
        self.asked.clear()

    def check_few_tries_and_recovery(self, paths: list[str], most: int) -> None:
        """`most` tries show the outage. One more may come for each 3 seconds."""
        began = time.monotonic()
        responses = [self.get(path) for path in paths]
        self.assertEqual(
            {(it.headers["X-Cache"], it.body) for it in responses}, {("STALE", b"old")}
        )
        self.assertLessEqual(len(self.asked), most + (time.monotonic() - began) // 3)
        self.reply = NEW
        wait_until(lambda: self.get(paths[-1]).body == b"new", "it tries again")

    def test_few_requests_for_an_object_reach_an_origin_that_answers_503(self) -> None:
        self.fill(["/"])
        self.reply = UNAVAILABLE
        self.check_few_tries_and_recovery(["/"] * 100, 2)

    def test_nor_one_that_cuts_its_bodies_off(self) -> None:
        self.fill(["/"])
        self.reply = Reply([FRESH], body=b"half", before_end=lambda: False)
        for failures, path in enumerate(["/a", "/b", "/c", "/", "/"], 1):
            with self.assertRaises((HTTPException, OSError)):
                self.get(path)
            self.await_metric('proxy_origin_failures_total{kind="response"}', failures)
        self.await_metric("proxy_origin_up", 0)
        self.check_few_tries_and_recovery(["/"] * 100, 6)

    def test_nor_one_that_hangs(self) -> None:
        self.fill(["/"], "--origin-timeout=1s")
        self.reply = Reply(before_start=lambda: threading.Event().wait(3))
        self.check_few_tries_and_recovery(["/"] * 100, 1)

    def test_nor_do_refreshes_in_the_background(self) -> None:
        self.fill(
            ["/"], first=Reply([*STALE, "Cache-Control: stale-while-revalidate=600"], body=b"old")
        )
        self.reply = UNAVAILABLE
        self.check_few_tries_and_recovery(["/"] * 100, 3)

    def test_nor_do_requests_for_many_objects(self) -> None:
        paths = [f"/{n}" for n in range(100)]
        self.fill(paths)
        self.reply = UNAVAILABLE
        self.check_few_tries_and_recovery(paths, 5)

    def test_nobody_joins_a_validation_that_hangs(self) -> None:
        brief = Reply(["Cache-Control: max-age=1, stale-if-error=600"], body=b"old")
        self.fill(["/"], "--lock-timeout=2s", first=brief)
        time.sleep(1.1)
        may_end = threading.Event()
        self.reply = Reply([FRESH], before_start=lambda: may_end.wait(PATIENCE))
        with ThreadPoolExecutor(11) as pool:
            pool.submit(self.get)
            wait_until(lambda: bool(self.asked), "one tries")
            bodies = set(pool.map(lambda _: self.get().body, range(50)))
            may_end.set()
        self.assertEqual((bodies, len(self.asked)), ({b"old"}, 1))

    def test_an_object_that_no_directive_covers_is_always_tried(self) -> None:
        self.fill(["/"], first=Reply(STALE))
        self.reply = UNAVAILABLE
        self.assertEqual(({self.get().status for _ in range(20)}, len(self.asked)), ({503}, 20))

    def test_one_broken_page_does_not_keep_the_others_stale(self) -> None:
        self.fill(["/broken", "/other"])
        self.reply = UNAVAILABLE
        for _ in range(10):
            self.get("/broken"), self.get("/well", "Cache-Control: no-store")
        self.reply = NEW
        self.assertEqual(self.get("/other").body, b"new")
