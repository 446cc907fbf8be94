"""Prints the Grafana dashboard: python dashboards/build.py > dashboards/checache.json"""

from panels import PROCESSES, RATIO, Layout, new_board, render, variable

CHOSEN = f'cache=~"$cache", {PROCESSES}'


def series(name: str, *matchers: str) -> str:
    return f"checache_{name}{{{', '.join([CHOSEN, *matchers])}}}"


def rate(name: str, *matchers: str, by: str = "cache") -> str:
    return f"sum by ({by}) (rate({series(name, *matchers)}[$__rate_interval]))"


def weighted(name: str, *matchers: str, label: str = "") -> str:
    """A gauge of the model across instances, each counting as much as its requests."""
    requests = f"sum without (result) (rate({series('requests_total')}[$__rate_interval]))"
    weight = f"({requests} and {series('predicting')} == 1)"
    match = f" ignoring ({label}) group_left ()" if label else ""
    by = f"cache, {label}" if label else "cache"
    total = f"sum by ({by}) ({series(name, *matchers)} *{match} {weight})"
    return f"{total} /{match} sum by (cache) {weight}"


def while_predicting(expression: str) -> str:
    return f"{expression} and on (cache, job, instance) {series('predicting')} == 1"


def total(name: str, *matchers: str) -> str:
    return f"sum by (cache) (increase({series(name, *matchers)}[$__range]))"


def predicted(name: str, *matchers: str) -> str:
    """A count as a part of the requests that the model has predicted."""
    return f"{rate(name, *matchers)} / {rate('predicted_requests_total')}"


def add_results(layout: Layout) -> None:
    layout.row("Is it working?").lines(
        "Hit ratio: predicted against achieved",
        "Both over the same requests. The prediction does not use the cache's own hits.",
        RATIO,
        24,
        {
            "{{cache}} predicted": predicted("predicted_hits_total"),
            "{{cache}} achieved": predicted("achieved_hits_total"),
        },
    )
    modelled, achieved, requests = (
        rate(f"{name}_total", by="cache, instance")
        for name in ("predicted_hits", "achieved_hits", "predicted_requests")
    )
    layout.lines(
        "Prediction error",
        "Predicted less achieved, in points, for each instance.",
        "none",
        8,
        {"{{cache}} {{instance}}": f"100 * ({modelled} - {achieved}) / {requests}"},
    )
    hits = rate("requests_total", 'result="hit"')
    layout.lines(
        "Hit ratio",
        "Over all requests, with a prediction or without.",
        RATIO,
        8,
        {"{{cache}}": f"{hits} / {rate('requests_total')}"},
    )
    layout.lines(
        "Requests",
        "Lookups, by whether they hit.",
        "reqps",
        8,
        {"{{cache}} {{result}}": rate("requests_total", by="cache, result")},
    )


def add_savings(layout: Layout) -> None:
    lru = ("what_if_hits_total", 'scenario="lru"')
    layout.row("What does it save?").bars(
        "Misses saved over plain LRU",
        "Over the chosen time range, for all chosen instances. Both sides are the model's.",
        8,
        "{{cache}}",
        f"{total('predicted_hits_total')} - {total(*lru)}",
        "short",
    )
    layout.lines(
        "Hit ratio beside plain LRU's",
        "By the model, on the requests that came.",
        RATIO,
        8,
        {"{{cache}}": predicted("predicted_hits_total"), "{{cache}} under LRU": predicted(*lru)},
    )
    layout.lines(
        "Load time spent and saved",
        "Seconds of loading in each second. Only the objective LoadTime knows what hits save.",
        "none",
        8,
        {
            "{{cache}} spent": rate("load_time_seconds"),
            "{{cache}} saved": rate("load_time_saved_seconds"),
        },
    )


def add_bytes(layout: Layout) -> None:
    bytes_predicted = rate("predicted_bytes_total")
    with layout.folded_row("Caches with weights"):
        layout.lines(
            "Bytes",
            "In the weigher's unit: found by hits, offered after misses, and stored.",
            "Bps",
            12,
            {
                "{{cache}} {{result}}": rate("bytes_total", by="cache, result"),
                "{{cache}} written": rate("written_bytes_total"),
            },
        )
        layout.lines(
            "Byte hit ratio: predicted against achieved",
            "Both over the same requests.",
            RATIO,
            12,
            {
                f"{{{{cache}}}} {side}": f"{rate(f'{side}_hit_bytes_total')} / {bytes_predicted}"
                for side in ("predicted", "achieved")
            },
        )


def add_pool(layout: Layout) -> None:
    member = "{{cache}} {{instance}}"
    with layout.folded_row("Pools"):
        layout.lines(
            "Share of the pool",
            "What each member holds, and what it is moving towards.",
            RATIO,
            12,
            {member: series("pool_share_ratio"), f"{member} target": series("pool_target_ratio")},
        )
        layout.lines(
            "What the last 1% of the pool saves",
            "Misses, bytes or cost for each request to the pool. Room moves to the higher lines.",
            "short",
            12,
            {member: f"{series('pool_marginal_saving')} * {series('pool_capacity')} / 100"},
        )
        layout.lines(
            "What more memory would buy the pool",
            "The forecast for all members together, at multiples of the pool's capacity. Each member shows the same.",
            RATIO,
            24,
            {f"{member} × {{{{scale}}}}": series("pool_scaled_hit_ratio")},
        )


def add_proxy(layout: Layout) -> None:
    def proxy(name: str, by: str = "") -> str:
        return f"sum by ({by}) (rate(proxy_{name}_total{{{PROCESSES}}}[$__rate_interval]))"

    with layout.folded_row("Proxy"):
        layout.lines(
            "Origin requests",
            "What reaches the origin, of what clients ask.",
            "reqps",
            6,
            {"to the origin": proxy("origin_requests"), "from clients": proxy("requests")},
        )
        layout.lines(
            "Origin bytes",
            "Bodies received from the origin, and sent to clients.",
            "Bps",
            6,
            {"from the origin": proxy("origin_bytes"), "to clients": proxy("sent_bytes")},
        )
        layout.lines("Bytes written", "To the store.", "Bps", 6, {"written": proxy("written_bytes")})
        layout.lines(
            "Store errors",
            "Damaged objects, and failed writes.",
            "ops",
            6,
            {"{{kind}}": proxy("store_errors", by="kind")},
        )
        layout.lines(
            "Limits reached",
            "Clients and responses that met one of the proxy's bounds.",
            "ops",
            8,
            {"{{limit}}": proxy("limit_hits", by="limit")},
        )
        for title, about, unit, name in [
            ("Connections", "Open, from clients.", "short", "connections"),
            ("In flight", "Bodies on their way into the store.", "bytes", "in_flight_bytes"),
        ]:
            layout.lines(title, about, unit, 8, {"{{instance}}": f"proxy_{name}{{{PROCESSES}}}"})


def add_setting(layout: Layout) -> None:
    layout.row("Why this setting").bars(
        "Best candidates",
        "The five settings that the model rates highest for each cache.",
        12,
        "{{cache}} {{setting}}",
        f"sort_desc(topk by (cache) (5, {weighted('candidate_hit_ratio', label='setting')}))",
    )
    layout.lines(
        "Current, recommended and plain LRU",
        "Forecasts. A setting is recommended only if its gain is clear of the noise.",
        RATIO,
        12,
        {
            "{{cache}} current": weighted("scaled_hit_ratio", 'scale="1"', label="scale"),
            "{{cache}} recommended": weighted("recommended_hit_ratio"),
            "{{cache}} LRU": weighted("candidate_hit_ratio", 'setting="lru"', label="setting"),
        },
    )
    steady = "steady_state_hit_ratio"
    layout.lines(
        "The forecast beside the closed formulas",
        "The formulas tell where the cache is heading if each key keeps its rate. "
        "They are silent where values often expire or are removed.",
        RATIO,
        16,
        {
            "{{cache}} {{instance}} forecast": while_predicting(
                series("scaled_hit_ratio", 'scale="1"')
            ),
            "{{cache}} {{instance}} steady, {{choice}}": while_predicting(f"{series(steady)} > 0"),
        },
    )
    layout.lines(
        "The formulas' best k and q",
        "Among the pure settings.",
        "none",
        8,
        {
            f"{{{{cache}}}} {{{{instance}}}} {part}": while_predicting(
                f"{series(f'steady_state_{part}')} > 0"
            )
            for part in "kq"
        },
    )
    for part, about, unit in [
        ("k", "Stages: the meta-caches and the real cache.", "none"),
        ("q", "Probability that a key that qualifies is stored.", "none"),
        ("window", "Share of the capacity for keys that have not qualified.", RATIO),
        ("history", "Size of each meta-cache, as a multiple of the entries.", "none"),
        ("gamma", "Power of cost over weight in an entry's timer.", "none"),
        ("boost", "Factor in an entry's timer for each stage.", "none"),
        ("count_factor", "Factor in an entry's timer for its key's second request.", "none"),
    ]:
        current, recommended = (
            series(f"setting_{part}", f'role="{role}"') for role in ("current", "recommended")
        )
        layout.lines(
            part.replace("_", " "),
            about,
            unit,
            6,
            {
                "{{cache}} {{instance}}": current,
                "{{cache}} {{instance}} recommended": while_predicting(recommended),
            },
        )
    layout.lines(
        "Switches",
        "Changes of setting in a minute.",
        "none",
        6,
        {"{{cache}}": f"60 * {rate('switches_total')}"},
    )
    layout.lines(
        "Characteristic times",
        "Requests that a key outlasts in each stage.",
        "short",
        24,
        {
            "{{cache}} {{instance}} {{stage}}": while_predicting(
                f"{series('characteristic_time_requests')} > 0"
            )
        },
    )


def add_memory(layout: Layout) -> None:
    layout.row("Should it be larger?").lines(
        "Hit ratio with half and double the capacity",
        "By the model, on the requests that came.",
        RATIO,
        12,
        {
            "{{cache}} half": predicted("what_if_hits_total", 'scenario="half_capacity"'),
            "{{cache}}": predicted("predicted_hits_total"),
            "{{cache}} double": predicted("what_if_hits_total", 'scenario="double_capacity"'),
        },
    )
    layout.bars(
        "Misses that twice the capacity would have saved",
        "Over the chosen time range, for all chosen instances.",
        12,
        "{{cache}}",
        total("what_if_hits_total", 'scenario="double_capacity"')
        + f" - {total('predicted_hits_total')}",
        "short",
    )
    layout.bars(
        "Hit ratio by capacity",
        "The forecast for the current setting at a multiple of the capacity.",
        12,
        "{{cache}} x{{scale}}",
        f"sort({weighted('scaled_hit_ratio', label='scale')})",
    )
    weight, capacity = (f"sum by (cache) ({series(name)})" for name in ("weight", "capacity"))
    layout.lines(
        "Weight and capacity",
        "In the weigher's unit, or in entries. Under a memory budget the capacity also covers the cache's own bytes.",
        "short",
        12,
        {"{{cache}} weight": weight, "{{cache}} capacity": capacity},
    )
    layout.lines(
        "Entries",
        "Entries held.",
        "short",
        12,
        {"{{cache}}": f"sum by (cache) ({series('entries')})"},
    )
    layout.lines(
        "The cache's own memory",
        "Its arrays, index and tuner, without what keys and values point to.",
        "bytes",
        12,
        {"{{cache}}": f"sum by (cache) ({series('own_bytes')})"},
    )


def add_turnover(layout: Layout) -> None:
    layout.row("What comes and goes").lines(
        "Admissions and refusals",
        "Values stored, and refused by reason.",
        "ops",
        6,
        {
            "{{cache}} stored": rate("admissions_total"),
            "{{cache}} {{reason}}": rate("refusals_total", by="cache, reason"),
        },
    )
    layout.lines(
        "Evictions",
        "Entries that left, by cause.",
        "ops",
        6,
        {"{{cache}} {{cause}}": rate("evictions_total", by="cache, cause")},
    )
    layout.lines(
        "Loads",
        "Loaders that ended, those of them that failed, and refreshes.",
        "ops",
        6,
        {
            "{{cache}}": rate("loads_total"),
            "{{cache}} failed": rate("load_failures_total"),
            "{{cache}} refreshes": rate("refreshes_total"),
        },
    )
    layout.lines(
        "Mean load time",
        "Empty for a cache that runs no loaders.",
        "s",
        6,
        {"{{cache}}": f"{rate('load_time_seconds')} / ({rate('loads_total')} > 0)"},
    )


def main() -> None:
    about = "What each cache achieves, what it predicted, and what would do better."
    board = new_board("checache", "checache", about, "checache_requests_total")
    board.with_variable(variable("cache", f"checache_requests_total{{{PROCESSES}}}"))
    layout = Layout(board)
    rows = (add_results, add_savings, add_memory, add_setting, add_turnover)
    for add in (*rows, add_bytes, add_proxy, add_pool):
        add(layout)
    print(render(board))


if __name__ == "__main__":
    main()
