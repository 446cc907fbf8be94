"""The pieces that every dashboard is built from, on top of Grafana's own SDK.

A dashboard's script calls `new_board`, adds rows and panels through a `Layout`, and prints `render`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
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
# Label matchers for the processes that are chosen in the variables of `new_board`.
PROCESSES = 'job=~"$job", instance=~"$instance"'
# Grafana makes $__rate_interval at least four times a query's minimum step. Two minutes hold two
# scrapes at Prometheus's default of one a minute. A panel's own interval has no such effect.
MIN_STEP = "30s"
RATIO = "percentunit"

Panel = TypeVar("Panel", timeseries.Panel, bargauge.Panel)


class Layout:
    """Adds panels in reading order, and numbers them."""

    def __init__(self, board: dashboard.Dashboard) -> None:
        self.board = board
        self.panels = 0
        self.folded: dashboard.Row | None = None

    def row(self, title: str) -> Self:
        self.panels += 1
        self.board.with_row(dashboard.Row(title).id(self.panels))
        return self

    @contextmanager
    def folded_row(self, title: str) -> Iterator[None]:
        """A row that only some processes have data for."""
        self.panels += 1
        self.folded = dashboard.Row(title).id(self.panels).collapsed(True)
        yield
        self.board.with_row(self.folded)
        self.folded = None

    def lines(self, title: str, about: str, unit: str, width: int, queries: dict[str, str]) -> Self:
        """A graph over time. `queries` maps each legend to its PromQL. A row is 24 wide."""
        legend = common.VizLegendOptions().show_legend(True)
        panel = timeseries.Panel().legend(legend.placement(options.LegendPlacement.BOTTOM))
        panel.tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI))
        for at, (name, expression) in enumerate(queries.items()):
            panel.with_target(query(chr(ord("A") + at), name, expression).range())
        return self.add(panel, title, about, unit, width)

    def bars(
        self, title: str, about: str, width: int, name: str, expression: str, unit: str = RATIO
    ) -> Self:
        """One bar for each series that `expression` has now. `name` is the legend."""
        panel = bargauge.Panel().orientation(options.VizOrientation.HORIZONTAL).min(0)
        if unit == RATIO:
            panel.max(1)
        panel.display_mode(options.BarGaugeDisplayMode.BASIC).decimals(1)
        panel.reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        panel.color_scheme(
            dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("blue")
        )
        panel.with_target(query("A", name, expression).instant())
        return self.add(panel, title, about, unit, width)

    def add(self, panel: Panel, title: str, about: str, unit: str, width: int) -> Self:
        self.panels += 1
        panel.id(self.panels).title(title).description(about).unit(unit)
        panel.datasource(SOURCE).span(width).height(9)
        (self.folded or self.board).with_panel(panel)
        return self


def query(letter: str, name: str, expression: str) -> prometheus.Dataquery:
    return (
        prometheus.Dataquery()
        .ref_id(letter)
        .legend_format(name)
        .expr(expression)
        .interval(MIN_STEP)
        .datasource(SOURCE)
    )


def variable(label: str, selector: str) -> dashboard.QueryVariable:
    """A menu of the values that `label` has in the series of `selector`."""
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


def new_board(uid: str, title: str, about: str, metric: str) -> dashboard.Dashboard:
    """A dashboard with menus for the data source, and the jobs and instances that have `metric`."""
    return (
        dashboard.Dashboard(title)
        .uid(uid)
        .description(about)
        .tags(["checache"])
        .refresh("10s")
        .time("now-30m", "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(
            dashboard.DatasourceVariable("datasource")
            .label("Data source")
            .type("prometheus")
            .current(model.VariableOption(text="default", value="default"))
        )
        .with_variable(variable("job", metric))
        .with_variable(variable("instance", f'{metric}{{job=~"$job"}}'))
    )


def render(board: dashboard.Dashboard) -> str:
    """The JSON that Grafana imports."""
    return JSONEncoder(sort_keys=True, indent=2).encode(board.build())
