"""Prints the proxy's Grafana dashboard: python dashboards/proxy.py > dashboards/proxy.json"""

from panels import PROCESSES, RATIO, Layout, new_board, render

OF_THE_CACHE = 'cache="proxy"'


def series(name: str, *matchers: str) -> str:
    return f"{name}{{{', '.join([PROCESSES, *matchers])}}}"


def rate(name: str, *matchers: str, by: str = "") -> str:
    return f"sum by ({by}) (rate({series(name, *matchers)}[$__rate_interval]))"


def share(part: str, whole: str) -> str:
    return f"{part} / ({whole} > 0)"


def predicted(part: str, whole: str, *matchers: str) -> str:
    """One of the model's counts as a part of another."""
    return share(
        rate(f"checache_{part}_total", OF_THE_CACHE, *matchers),
        rate(f"checache_{whole}_total", OF_THE_CACHE),
    )


def add_traffic(layout: Layout) -> None:
    layout.row("Traffic and errors").lines(
        "Responses",
        "What clients get, by status. The proxy's own errors are among them.",
        "reqps",
        8,
        {"{{status}}": rate("proxy_responses_total", by="status")},
    )
    errors = rate("proxy_responses_total", 'status=~"5.."')
    layout.lines(
        "Errors",
        "The share of the responses with a status of 500 or above.",
        RATIO,
        8,
        {"5xx": share(errors, rate("proxy_responses_total"))},
    )
    layout.lines(
        "From the store",
        "Responses by X-Cache. Stale copies rise while an outage is ridden out.",
        "reqps",
        8,
        {"{{result}}": rate("proxy_requests_total", by="result")},
    )


def add_origin(layout: Layout) -> None:
    layout.row("The origin").lines(
        "Requests and failures",
        "What reaches the origin, and how it fails, also where a stale copy hides that.",
        "reqps",
        8,
        {
            "requests": rate("proxy_origin_requests_total"),
            "failed: {{kind}}": rate("proxy_origin_failures_total", by="kind"),
        },
    )
    latency = "proxy_origin_latency_seconds"
    quantiles = series(latency, 'quantile=~"0.5|0.99"')
    layout.lines(
        "Latency",
        "Until the origin's header, or its failure. A quantile is the slowest instance's.",
        "s",
        8,
        {
            "mean": share(rate(f"{latency}_sum"), rate(f"{latency}_count")),
            "quantile {{quantile}}": f"max by (quantile) ({quantiles})",
        },
    )
    layout.lines(
        "Bytes",
        "Bodies sent to clients, and received from the origin.",
        "Bps",
        8,
        {
            "to clients": rate("proxy_sent_bytes_total"),
            "from the origin": rate("proxy_origin_bytes_total"),
        },
    )


def add_size(layout: Layout) -> None:
    layout.row("Should it be larger?").lines(
        "Hit ratio",
        "Of the requests that may use the cache. Trust the what-if while the two agree.",
        RATIO,
        8,
        {
            "achieved": predicted("achieved_hits", "predicted_requests"),
            "predicted": predicted("predicted_hits", "predicted_requests"),
        },
    )
    layout.lines(
        "Byte hit ratio",
        "The same, with each request counted by the size of its object.",
        RATIO,
        8,
        {
            "achieved": predicted("achieved_hit_bytes", "predicted_bytes"),
            "predicted": predicted("predicted_hit_bytes", "predicted_bytes"),
        },
    )
    scaled = series("checache_scaled_hit_ratio", OF_THE_CACHE)
    layout.bars(
        "At another capacity",
        "The forecast hit ratio at each multiple of --capacity.",
        8,
        "{{scale}} times",
        f"avg by (scale) ({scaled})",
    )


def add_store(layout: Layout) -> None:
    layout.row("The store and the limits").lines(
        "Bytes held",
        "Objects, and bodies on their way in or out beside the capacity.",
        "bytes",
        6,
        {
            "stored": f"sum({series('proxy_store_bytes')})",
            "in flight": f"sum({series('proxy_in_flight_bytes')})",
            "capacity": f"sum({series('checache_capacity', OF_THE_CACHE)})",
        },
    )
    layout.lines(
        "Bytes written", "To the store.", "Bps", 6, {"written": rate("proxy_written_bytes_total")}
    )
    layout.lines(
        "Store errors and limits",
        "Damaged objects, failed writes, and the bounds that were reached, by flag.",
        "ops",
        6,
        {
            "store: {{kind}}": rate("proxy_store_errors_total", by="kind"),
            "--{{limit}}": rate("proxy_limit_hits_total", by="limit"),
        },
    )
    layout.lines(
        "Connections",
        "Clients' open connections.",
        "short",
        6,
        {"open": f"sum({series('proxy_connections')})"},
    )


def main() -> None:
    about = "The proxy's traffic and errors, its origin's health, and what more room would buy."
    board = new_board("checache-proxy", "checache-proxy", about, "proxy_responses_total")
    layout = Layout(board)
    for add in (add_traffic, add_origin, add_size, add_store):
        add(layout)
    print(render(board))


if __name__ == "__main__":
    main()
