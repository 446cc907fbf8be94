"""Prints the Grafana dashboard: python dashboards/build.py > dashboards/checache.json"""

from typing import Self, TypeVar

from grafana_foundation_sdk.builders import (
    bargauge,
    common,
    dashboard,
    prometheus,
    timeseries,
)
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model

SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")
CHOSEN = 'cache=~"$cache", instance=~"$instance"'
RATIO = "percentunit"

Panel = TypeVar("Panel", timeseries.Panel, bargauge.Panel)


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
    return f"{expression} and on (cache, instance) {series('predicting')} == 1"


class Layout:
    """Adds panels in reading order, and numbers them."""

    def __init__(self, board: dashboard.Dashboard) -> None:
        self.board = board
        self.panels = 0

    def row(self, title: str) -> Self:
        self.panels += 1
        self.board.with_row(dashboard.Row(title).id(self.panels))
        return self

    def lines(self, title: str, about: str, unit: str, width: int, queries: dict[str, str]) -> Self:
        legend = common.VizLegendOptions().show_legend(True)
        panel = timeseries.Panel().legend(legend.placement(options.LegendPlacement.BOTTOM))
        panel.tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI))
        for at, (name, expression) in enumerate(queries.items()):
            panel.with_target(query(chr(ord("A") + at), name, expression).range())
        return self.add(panel, title, about, unit, width)

    def bars(self, title: str, about: str, width: int, name: str, expression: str) -> Self:
        panel = bargauge.Panel().orientation(options.VizOrientation.HORIZONTAL).min(0).max(1)
        panel.display_mode(options.BarGaugeDisplayMode.BASIC).decimals(1)
        panel.reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        panel.color_scheme(
            dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("blue")
        )
        panel.with_target(query("A", name, expression).instant())
        return self.add(panel, title, about, RATIO, width)

    def add(self, panel: Panel, title: str, about: str, unit: str, width: int) -> Self:
        self.panels += 1
        panel.id(self.panels).title(title).description(about).unit(unit)
        self.board.with_panel(panel.datasource(SOURCE).span(width).height(9))
        return self


def query(letter: str, name: str, expression: str) -> prometheus.Dataquery:
    return (
        prometheus.Dataquery()
        .ref_id(letter)
        .legend_format(name)
        .expr(expression)
        .datasource(SOURCE)
    )


def variable(label: str, selector: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(label)
        .label(label.capitalize())
        .datasource(SOURCE)
        .query(f"label_values({selector}, {label})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
        .multi(True)
        .include_all(True)
        .all_value(".*")
        .current(model.VariableOption(text="All", value="$__all"))
    )


def add_results(layout: Layout) -> None:
    scored = rate("predicted_requests_total")
    layout.lines(
        "Hit ratio: predicted against achieved",
        "Both over the same requests. Each prediction was made before them.",
        RATIO,
        24,
        {
            "{{cache}} predicted": f"{rate('predicted_hits_total')} / {scored}",
            "{{cache}} achieved": f"{rate('achieved_hits_total')} / {scored}",
        },
    )
    predicted, achieved, requests = (
        rate(f"{name}_total", by="cache, instance")
        for name in ("predicted_hits", "achieved_hits", "predicted_requests")
    )
    layout.lines(
        "Prediction error",
        "Predicted less achieved, in points, for each instance.",
        "none",
        8,
        {"{{cache}} {{instance}}": f"100 * ({predicted} - {achieved}) / {requests}"},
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
        "Predictions. A setting is recommended only if its gain is clear of the noise.",
        RATIO,
        12,
        {
            "{{cache}} current": weighted("scaled_hit_ratio", 'scale="1"', label="scale"),
            "{{cache}} recommended": weighted("recommended_hit_ratio"),
            "{{cache}} LRU": weighted("candidate_hit_ratio", 'setting="lru"', label="setting"),
        },
    )
    for part, about, unit in [
        ("k", "Stages: the meta-caches and the real cache.", "none"),
        ("q", "Probability that a key that qualifies is stored.", "none"),
        ("window", "Share of the capacity for keys that have not qualified.", RATIO),
        ("history", "Size of each meta-cache, as a multiple of the entries.", "none"),
    ]:
        current, recommended = (
            series(f"setting_{part}", f'role="{role}"') for role in ("current", "recommended")
        )
        layout.lines(
            part,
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
        12,
        {"{{cache}}": f"60 * {rate('switches_total')}"},
    )
    layout.lines(
        "Characteristic times",
        "Requests that a key outlasts in each stage.",
        "short",
        12,
        {
            "{{cache}} {{instance}} {{stage}}": while_predicting(
                f"{series('characteristic_time_requests')} > 0"
            )
        },
    )


def add_memory(layout: Layout) -> None:
    layout.row("What more memory would buy").bars(
        "Hit ratio by capacity",
        "The prediction for the current setting at a multiple of the capacity.",
        12,
        "{{cache}} x{{scale}}",
        f"sort({weighted('scaled_hit_ratio', label='scale')})",
    )
    weight, capacity = (f"sum by (cache) ({series(name)})" for name in ("weight", "capacity"))
    layout.lines(
        "Weight and capacity",
        "In the weigher's unit, or in entries.",
        "short",
        6,
        {"{{cache}} weight": weight, "{{cache}} capacity": capacity},
    )
    layout.lines(
        "Entries",
        "Entries held.",
        "short",
        6,
        {"{{cache}}": f"sum by (cache) ({series('entries')})"},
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
        "Loaders that ended, and those of them that failed.",
        "ops",
        6,
        {"{{cache}}": rate("loads_total"), "{{cache}} failed": rate("load_failures_total")},
    )
    layout.lines(
        "Mean load time",
        "Empty for a cache that runs no loaders.",
        "s",
        6,
        {"{{cache}}": f"{rate('load_time_seconds')} / ({rate('loads_total')} > 0)"},
    )


def render() -> str:
    board = (
        dashboard.Dashboard("checache")
        .uid("checache")
        .description("What each cache achieves, what it predicted, and what would do better.")
        .tags(["checache"])
        .refresh("10s")
        .time("now-30m", "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
        )
        .with_variable(variable("cache", "checache_requests_total"))
        .with_variable(variable("instance", 'checache_requests_total{cache=~"$cache"}'))
    )
    layout = Layout(board)
    for add in (add_results, add_setting, add_memory, add_turnover):
        add(layout)
    return JSONEncoder(sort_keys=True, indent=2).encode(board.build())


if __name__ == "__main__":
    print(render())
