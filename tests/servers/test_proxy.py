"""The example proxy in front of nginx. `.ci/proxy` runs this."""

import socket
import subprocess
import unittest
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

from example import PROXY, Proxy, proxy
from nginx import Nginx, origin
from processes import LOOPBACK, PATIENCE, fetch, free_port, wait_until
from traffic import body_of, catalogue_bytes, class_of, path_of, replay, size_of, zipf

CATALOGUE = 30_000
LARGEST = next(key for key in range(1, 1000) if class_of(key) == 6)


class Load(unittest.TestCase):
    def check_store(self, running: Proxy, capacity: int) -> None:
        """Pingora purges victims just after it writes, so the store is read once it has settled."""
        wait_until(
            lambda: running.metrics()["proxy_store_bytes"] <= capacity,
            "the store is within its capacity",
        )
        metrics = running.metrics()
        self.assertGreater(metrics["proxy_store_bytes"], 0.9 * capacity)
        self.assertLessEqual(metrics["proxy_store_bytes"], metrics["weight"])
        self.assertLess(metrics["proxy_store_peak_bytes"], 1.15 * capacity)
        held, peak = (
            100 * metrics[f"proxy_store_{name}"] / capacity for name in ("bytes", "peak_bytes")
        )
        print(f"  the store holds {held:.1f}% of its capacity, and held {peak:.1f}% at most")

    def check_prediction(self, running: Proxy, requests: int) -> None:
        metrics = running.metrics()
        scored = metrics["predicted_requests_total"]
        self.assertGreater(scored, 0.75 * requests)
        predicted, achieved = (
            metrics[f"{kind}_hits_total"] / scored for kind in ("predicted", "achieved")
        )
        print(f"  predicted {predicted:.2%}, achieved {achieved:.2%}, over {scored:.0f} requests")
        self.assertAlmostEqual(predicted, achieved, delta=0.02)

    def test_zipf_under_auto_and_under_a_policy_that_defers(self) -> None:
        keys, capacity = zipf(CATALOGUE, 80_000, 1), catalogue_bytes(CATALOGUE) // 50
        pool, runs = self.enterContext(ProcessPoolExecutor(2, get_context("spawn"))), []
        for policy in ("auto", "k-lru:2"):
            source = self.enterContext(origin())
            running = self.enterContext(proxy(source.port, capacity, policy))
            runs.append((policy, source, running, pool.submit(replay, running.port, keys)))
        for policy, source, running, load in runs:
            with self.subTest(policy):
                marked, (hits, misses), logged = load.result(), running.counts(), source.logged()
                print(f"\n  {policy}: {misses} misses, {marked} marked MISS, {logged} logged")
                self.assertEqual((misses, marked, hits + misses), (logged, logged, len(keys)))
                deferred = running.metrics()['refusals_total{reason="not_qualified"}']
                self.assertEqual(deferred > 0, policy == "k-lru:2")
                self.check_store(running, capacity)
                self.check_prediction(running, len(keys))

    def test_zipf_from_many_clients(self) -> None:
        keys, capacity = zipf(CATALOGUE, 6_000, 2), catalogue_bytes(CATALOGUE) // 50
        with (
            origin() as source,
            proxy(source.port, capacity) as running,
            ThreadPoolExecutor(8) as pool,
        ):
            marked = sum(pool.map(partial(replay, running.port), (keys[at::8] for at in range(8))))
            hits, misses = running.counts()
            print(f"\n  8 clients: {misses} misses, {marked} marked MISS, {source.logged()} logged")
            self.assertEqual((hits + misses, marked), (len(keys), source.logged()))
            self.check_store(running, capacity)

    def test_requests_that_wait_for_one_fetch_count_once_each(self) -> None:
        with (
            origin() as source,
            proxy(source.port, 1 << 20) as running,
            ThreadPoolExecutor(8) as pool,
        ):
            responses = list(
                pool.map(partial(fetch, running.port), [f"/slow{path_of(LARGEST)}"] * 8)
            )
            self.assertEqual({response.body for response in responses}, {body_of(LARGEST)})
            self.assertEqual((source.logged("/slow/"), sum(running.counts())), (1, 8))


class Http(unittest.TestCase):
    source: Nginx
    running: Proxy

    @classmethod
    def setUpClass(cls) -> None:
        cls.source = cls.enterClassContext(origin())
        cls.running = cls.enterClassContext(proxy(cls.source.port, size_of(LARGEST) - 1))

    def get(self, path: str, **headers: str) -> tuple[str, bytes]:
        """Each test has its own query, and so its own objects."""
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        response = fetch(self.running.port, f"{path}?{self.id()}", named)
        self.assertEqual(response.status, 200)
        return response.headers["X-Cache"], response.body

    def check_cached(self, path: str, **headers: str) -> bytes:
        mark, body = self.get(path, **headers)
        self.assertEqual((mark, self.get(path, **headers)), ("MISS", ("HIT", body)))
        return body

    def check_not_cached(self, path: str, **headers: str) -> None:
        (first, one), (second, another) = self.get(path, **headers), self.get(path, **headers)
        self.assertEqual((first, second), ("MISS", "MISS"))
        self.assertNotEqual(one, another)

    def test_what_the_origin_forbids_is_not_reused(self) -> None:
        for name in (
            "unmarked",
            "no-store",
            "private",
            "no-cache",
            "not-shared",
            "aged",
            "cookie",
            "vary-all",
        ):
            with self.subTest(name):
                self.check_not_cached(f"/{name}")

    def test_an_object_expires(self) -> None:
        _, first = self.get("/brief")
        wait_until(lambda: self.get("/brief")[1] != first, "the object expires")

    def test_a_revalidation_reuses_the_body_and_counts_as_a_miss(self) -> None:
        hits, misses = self.running.counts()
        self.assertEqual(self.get("/validated"), self.get("/validated"))
        self.assertEqual(
            (self.source.logged("/validated"), self.running.counts()), (2, (hits, misses + 2))
        )

    def test_the_clients_cache_control_is_honoured(self) -> None:
        self.check_not_cached("/plain", Cache_Control="no-store")
        self.check_cached("/plain")
        self.check_not_cached("/plain", Cache_Control="no-cache")
        self.check_not_cached("/plain", Cache_Control="max-age=0")
        self.assertEqual(self.get("/plain", Cache_Control="max-age=3000")[0], "HIT")

    def test_each_variant_and_each_host_has_its_own_body(self) -> None:
        variants = [
            {"X_Colour": "red"},
            {"X_Colour": "blue"},
            {"X_Shape": "red"},
            {"X_Colour": ""},
            {},
        ]
        variants.append({"Host": "another"})
        bodies = [self.check_cached("/vary", **variant) for variant in variants]
        self.assertEqual(len(set(bodies)), len(variants))
        self.assertEqual([self.get("/vary", **variant)[1] for variant in variants], bodies)

    def test_authorised_requests_share_nothing(self) -> None:
        for path in ("/plain", "/public"):
            self.check_not_cached(path, Authorization="Bearer one")
            self.check_cached(path)
            self.check_not_cached(path, Authorization="Bearer one")

    def test_a_write_invalidates_every_variant(self) -> None:
        for _ in range(2):
            self.check_cached("/vary", X_Colour="red")
            self.check_cached("/vary", X_Colour="blue")
            self.assertEqual(
                fetch(self.running.port, f"/vary?{self.id()}", method="POST").status, 200
            )

    def test_head_and_ranges_are_served_from_the_whole_object(self) -> None:
        self.assertEqual(fetch(self.running.port, path_of(1), method="HEAD").body, b"")
        wait_until(
            lambda: fetch(self.running.port, path_of(1)).headers["X-Cache"] == "HIT", "it is stored"
        )
        part = fetch(self.running.port, path_of(1), {"Range": "bytes=5-24"})
        self.assertEqual(
            (part.status, part.headers["X-Cache"], part.body), (206, "HIT", body_of(1)[5:25])
        )

    def test_a_body_over_the_capacity_arrives_whole(self) -> None:
        for prefix in ("", "", "/chunked", "/chunked"):
            self.assertEqual(self.get(prefix + path_of(LARGEST)), ("MISS", body_of(LARGEST)))

    def test_a_500_is_passed_on_and_not_cached(self) -> None:
        statuses = [fetch(self.running.port, "/error").status for _ in range(3)]
        self.assertEqual((statuses, self.source.logged("/error")), ([500] * 3, 3))


class Failures(unittest.TestCase):
    def test_an_origin_that_is_down_gives_502_until_it_is_back(self) -> None:
        port = free_port()
        with proxy(port, 1 << 20) as running:
            self.assertEqual([fetch(running.port, path_of(1)).status for _ in range(2)], [502, 502])
            with origin(port):
                self.assertEqual(replay(running.port, [1, 1]), 1)
            self.assertEqual(replay(running.port, [1]), 0)
            self.assertEqual(fetch(running.port, path_of(2)).status, 502)

    def test_bad_flags_are_named(self) -> None:
        with socket.create_server((LOOPBACK, 0)) as taken:
            port = str(taken.getsockname()[1])
            for flag, value in [
                ("--capacity", "lots"),
                ("--policy", "best"),
                ("--upstream", "65536"),
                ("--listen", port),
                ("--metrics", port),
            ]:
                flags = {
                    "--listen": "0",
                    "--metrics": "0",
                    "--upstream": port,
                    "--seconds": "5",
                    flag: value,
                }
                command = [str(PROXY), *(f"{name}={text}" for name, text in flags.items())]
                done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
                self.assertIn(done.returncode, (1, 2), flag)
                self.assertIn(value, done.stderr)
