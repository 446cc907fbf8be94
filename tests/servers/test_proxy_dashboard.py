"""The proxy's dashboard and alerts, against Prometheus scraping the real program."""

import json
import re
import subprocess
from urllib.parse import urlencode

from mixed import answer, hits_of, visits
from processes import LOOPBACK, ROOT, fetch, free_port, server, wait_until
from rig import Rig

DASHBOARDS = ROOT / "dashboards"


class Dashboard(Rig):
    def test_every_query_has_data(self) -> None:
        running, port = self.start(answer), free_port()
        target = {"targets": [f"{LOOPBACK}:{running.metrics_port}"]}
        job = {"job_name": "proxy", "scrape_interval": "500ms", "static_configs": [target]}
        (config := self.directory / "config.yml").write_text(json.dumps({"scrape_configs": [job]}))
        flags = [f"--config.file={config}", f"--storage.tsdb.path={self.directory}/data"]
        command = ["prometheus", *flags, f"--web.listen-address={LOOPBACK}:{port}"]
        self.enterContext(server(command, port))

        def has_data(query: str) -> bool:
            query = re.sub(r"\$(job|instance)", ".*", query).replace("$__rate_interval", "1m")
            response = fetch(port, "/api/v1/query?" + urlencode({"query": query}))
            self.assertIn(response.status, (200, 503), query)
            return response.status == 200 and bool(json.loads(response.body)["data"]["result"])

        panels = json.loads((DASHBOARDS / "proxy.json").read_text())["panels"]
        queries = [it["expr"] for panel in panels for it in panel.get("targets", [])]
        queries += re.findall(r"\bproxy_\w+(?:{.*?})?", (DASHBOARDS / "alerts.yml").read_text())
        self.assertGreater(len(queries), 20)
        wait_until(lambda: has_data("proxy_origin_up"), "it is scraped")
        hits_of(running.port, visits(1000, 2000, 9))
        for query in queries:
            wait_until(lambda: has_data(query), f"there is data for {query}")

        scrape = fetch(running.metrics_port, "/metrics").body
        subprocess.run(["promtool", "check", "metrics"], input=scrape, check=True)
