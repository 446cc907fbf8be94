"""The dashboard's queries and the alerts, against Prometheus. `.ci/prometheus` runs this."""

import json
import math
import re
import shutil
import subprocess
import tempfile
import time
import unittest
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from processes import (
    BUILT,
    LIFETIME,
    LOOPBACK,
    ROOT,
    fetch,
    free_port,
    server,
    wait_until,
)

DASHBOARDS = ROOT / "dashboards"
OPENTELEMETRY_EXAMPLE = BUILT.parent / "interop" / "debug" / "examples" / "opentelemetry"
BOARD = json.loads((DASHBOARDS / "checache.json").read_text())


def queries(folded: bool = False) -> Iterator[tuple[str, dict[str, Any]]]:
    """The queries in the open or in the collapsed rows, each with its panel's title."""
    for outer in BOARD["panels"]:
        for panel in outer.get("panels", []) if folded else [outer]:
            yield from ((panel["title"], target) for target in panel.get("targets", []))


def fill_in(expression: str, cache: str = ".*", instance: str = ".*", interval: str = "5s") -> str:
    """Does what Grafana does with its variables."""
    return (
        expression.replace("$cache", cache)
        .replace("$instance", instance)
        .replace("$job", "checache|")
        .replace("$__rate_interval", interval)
        .replace("$__range", interval)
    )


def promtool(*arguments: str | Path, given: str = "") -> str:
    done = subprocess.run(["promtool", *arguments], input=given, capture_output=True, text=True)
    if done.returncode != 0:
        raise AssertionError(done.stdout + done.stderr)
    return done.stdout + done.stderr


def check_values(inputs: list[dict[str, str]], expected: dict[str, int]) -> str:
    """Evaluates each query ten minutes into these series, summed and in thousandths."""
    checks = [
        {
            "expr": f"round(1000 * sum({fill_in(query, interval='5m')}))",
            "eval_time": "10m",
            "exp_samples": [{"labels": "{}", "value": value}],
        }
        for query, value in expected.items()
    ]
    with tempfile.NamedTemporaryFile("w", suffix=".yml") as file:
        json.dump(
            {"tests": [{"interval": "1m", "input_series": inputs, "promql_expr_test": checks}]},
            file,
        )
        file.flush()
        return promtool("test", "rules", file.name)


class Files(unittest.TestCase):
    def test_the_configuration_is_valid(self) -> None:
        self.assertIn("4 rules found", promtool("check", "config", DASHBOARDS / "prometheus.yml"))

    def test_each_alert_fires_and_stays_quiet(self) -> None:
        self.assertIn("SUCCESS", promtool("test", "rules", DASHBOARDS / "alerts.test.yml"))

    def test_a_fleets_ratios_are_weighted_by_requests(self) -> None:
        """One instance has three times the other's requests. Plain means would be 0.5."""
        inputs: list[dict[str, str]] = []
        for instance, requests, ratio in [("busy", 7680, 0.75), ("calm", 2560, 0.25)]:
            hits = int(requests * ratio)
            inputs += (
                {
                    "series": f'checache_{name}{{cache="c", instance="{instance}", {label}}}',
                    "values": f"{values}x20",
                }
                for name, label, values in [
                    ("requests_total", 'result="hit"', f"0+{hits}"),
                    ("requests_total", 'result="miss"', f"0+{requests - hits}"),
                    ("predicted_requests_total", "", f"0+{requests}"),
                    ("predicted_hits_total", "", f"0+{hits}"),
                    ("achieved_hits_total", "", f"0+{hits}"),
                    ("what_if_hits_total", 'scenario="lru"', f"0+{hits}"),
                    ("what_if_hits_total", 'scenario="half_capacity"', f"0+{hits}"),
                    ("what_if_hits_total", 'scenario="double_capacity"', f"0+{hits}"),
                    ("predicting", "", "1"),
                    ("recommended_hit_ratio", "", ratio),
                    ("candidate_hit_ratio", 'setting="lru"', ratio),
                    ("scaled_hit_ratio", 'scale="1"', ratio),
                ]
            )
        ratios = [
            target["expr"]
            for title, target in queries()
            if ("Hit ratio" in title or "hit_ratio" in target["expr"])
            and "{{instance}}" not in target["legendFormat"]
        ]
        self.assertEqual(len(ratios), 13)
        self.assertIn("SUCCESS", check_values(inputs, dict.fromkeys(ratios, 625)))

    def test_savings_and_the_collapsed_rows_add_up_a_fleet(self) -> None:
        """The demo has neither weights nor a proxy, so these series are given. Two instances each
        count this much in a second."""
        rates = {
            "checache_predicted_hits_total{": 6,
            'checache_what_if_hits_total{scenario="lru",': 4,
            'checache_what_if_hits_total{scenario="double_capacity",': 7,
            'checache_bytes_total{result="hit",': 30,
            "checache_written_bytes_total{": 5,
            "checache_predicted_bytes_total{": 40,
            "checache_predicted_hit_bytes_total{": 20,
            "checache_achieved_hit_bytes_total{": 30,
            "proxy_origin_requests_total{": 1,
            'proxy_requests_total{result="hit",': 2,
            "proxy_origin_bytes_total{": 3,
            "proxy_sent_bytes_total{": 4,
            "proxy_written_bytes_total{": 5,
            'proxy_store_errors_total{kind="read",': 6,
            'proxy_limit_hits_total{limit="idle",': 7,
            "proxy_connections{": 1,
            "proxy_in_flight_bytes{": 2,
            "checache_pool_share_ratio{": 3,
            "checache_pool_target_ratio{": 4,
            "checache_pool_marginal_saving{": 1,
            "checache_pool_capacity{": 5,
            'checache_pool_scaled_hit_ratio{scale="2",': 6,
        }
        inputs = [
            {"series": f'{start} cache="c", instance="{instance}"}}', "values": f"0+{60 * rate}x20"}
            for start, rate in rates.items()
            for instance in "ab"
        ]
        savings = [query for query in queries() if query[0].startswith("Misses")]
        checked = [target["expr"] for _, target in [*savings, *queries(folded=True)]]
        values = [1200, 600, 60, 10, 0.5, 0.75, 2, 4, 6, 8, 10, 12, 14, 1200, 2400]
        values += [3600, 4800, 36_000, 7200]
        expected = {query: int(1000 * value) for query, value in zip(checked, values, strict=True)}
        self.assertIn("SUCCESS", check_values(inputs, expected))


class Live(unittest.TestCase):
    """Prometheus, with the shipped configuration but for ports and pace, scraping two demos."""

    port: int
    demos: list[int]

    @staticmethod
    def demo(port: int) -> list[str | Path]:
        return [BUILT / "checache", "demo", f"--listen={LOOPBACK}:{port}", f"--seconds={LIFETIME}"]

    @classmethod
    def setUpClass(cls) -> None:
        cls.port, cls.demos = free_port(), [free_port(), free_port()]
        for port in cls.demos:
            cls.enterClassContext(server(cls.demo(port), port))

        directory = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        targets = json.dumps([f"{LOOPBACK}:{port}" for port in cls.demos])
        text = re.sub(
            r"targets: .*", f"targets: {targets}", (DASHBOARDS / "prometheus.yml").read_text()
        )
        (directory / "prometheus.yml").write_text(re.sub(r"_interval: .*", "_interval: 1s", text))
        shutil.copy(DASHBOARDS / "alerts.yml", directory)
        flags = [
            f"--config.file={directory}/prometheus.yml",
            f"--storage.tsdb.path={directory}/data",
        ]
        cls.enterClassContext(
            server(["prometheus", *flags, f"--web.listen-address={LOOPBACK}:{cls.port}"], cls.port)
        )

        wait_until(lambda: fetch(cls.port, "/-/ready").status == 200, "Prometheus is ready")
        scored = 'sum_over_time(checache_predicting{cache="demo"}[1m]) >= 6'
        wait_until(
            lambda: len(cls.ask("query", query=scored)["result"]) == 2, "both demos have predicted"
        )

    @classmethod
    def ask(cls, endpoint: str, **parameters: str | float) -> Any:
        response = fetch(cls.port, f"/api/v1/{endpoint}?{urlencode(parameters)}")
        if response.status != 200:
            raise AssertionError(f"{parameters}: {response.body.decode()}")
        return json.loads(response.body)["data"]

    def test_every_query_returns_data(self) -> None:
        now, every = time.time(), list(queries())
        for cache, instance in [(".*", ".*"), ("demo", f"{LOOPBACK}:{self.demos[0]}")]:
            for title, target in every:
                with self.subTest(title=title, query=target["refId"], cache=cache):
                    query = fill_in(target["expr"], cache, instance)
                    if target.get("instant"):
                        found = self.ask("query", query=query)["result"]
                    else:
                        found = self.ask(
                            "query_range", query=query, start=now - 60, end=now, step=1
                        )["result"]
                    self.assertTrue(found, query)
                    for series in found:
                        values = series.get("values") or [series["value"]]
                        self.assertTrue(
                            any(math.isfinite(float(value)) for _, value in values), query
                        )
                        self.assertLessEqual(
                            set(re.findall(r"{{(\w+)}}", target["legendFormat"])),
                            set(series["metric"]),
                        )
        print(f"\n  {len(every)} queries, each for the fleet and for one cache of one instance")

    def test_the_variables_list_jobs_instances_and_caches(self) -> None:
        listed: dict[str, list[str]] = {}
        for variable in BOARD["templating"]["list"]:
            if call := re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]):
                listed[variable["name"]] = self.ask(
                    f"label/{call[2]}/values", **{"match[]": fill_in(call[1])}
                )
        self.assertEqual(listed["job"], ["checache"])
        self.assertIn("demo", listed["cache"])
        self.assertCountEqual(listed["instance"], [f"{LOOPBACK}:{port}" for port in self.demos])

    def test_the_alerts_use_series_that_exist(self) -> None:
        rules = [rule for group in self.ask("rules")["groups"] for rule in group["rules"]]
        self.assertEqual([rule["health"] for rule in rules], ["ok"] * 4)
        for selector in re.findall(
            r"checache_\w+(?:{.*?})?", " ".join(rule["query"] for rule in rules)
        ):
            self.assertTrue(self.ask("query", query=selector)["result"], selector)

    def test_promtool_finds_no_fault_in_a_scrape(self) -> None:
        scrape = fetch(self.demos[0], "/metrics").body.decode()
        self.assertIn("checache_candidate_hit_ratio", scrape)
        self.assertEqual(promtool("check", "metrics", given=scrape), "")


class LiveThroughOpenTelemetry(Live):
    """The same, with OpenTelemetry's SDK and `opentelemetry-prometheus` in between."""

    @staticmethod
    def demo(port: int) -> list[str | Path]:
        return [OPENTELEMETRY_EXAMPLE, str(port), str(LIFETIME)]
