"""Every dashboard against Grafana's schema, as its makers' SDK has it. `.ci/prometheus` runs this."""

import enum
import json
import subprocess
import sys
import types
import typing
import unittest
from collections.abc import Iterator
from typing import Any

from grafana_foundation_sdk.cog import plugins, runtime
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.dashboard import Dashboard
from processes import ROOT

DASHBOARDS = ROOT / "dashboards"
BOARDS = {path.stem: json.loads(path.read_text()) for path in sorted(DASHBOARDS.glob("*.json"))}

plugins.register_default_plugins()


def has_type(value: object, hint: Any) -> bool:
    """Whether `value`, and every model inside it, has the type that the SDK declares."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(has_type(value, choice) for choice in arguments)
    if origin is typing.Literal:
        return value in arguments
    if origin is list:
        return isinstance(value, list) and all(has_type(item, arguments[0]) for item in value)
    if origin is dict:
        return isinstance(value, dict) and all(has_type(v, arguments[1]) for v in value.values())
    if issubclass(hint, enum.Enum):
        return value in [member.value for member in hint]
    if not isinstance(value, (int, float) if hint is float else hint):
        return False
    if isinstance(value, runtime.UnknownDataquery):
        return False
    fields = typing.get_type_hints(type(value)) if hasattr(value, "to_json") else {}
    return all(has_type(getattr(value, name), field) for name, field in fields.items())


def fits_the_schema(board: Any) -> bool:
    """The SDK drops the fields that it does not know, and adds required ones that are missing."""
    parsed = Dashboard.from_json(board)
    known = all(runtime.panelcfg_config(panel["type"]) for panel in panels(board))
    written = json.loads(JSONEncoder().encode(parsed), object_hook=without_empty_custom)
    return known and has_type(parsed, Dashboard) and written == board


def without_empty_custom(fields: dict[str, Any]) -> dict[str, Any]:
    """The SDK writes a panel's optional `custom` settings even when it has read none."""
    return {name: value for name, value in fields.items() if (name, value) != ("custom", {})}


def panels(board: Any) -> Iterator[Any]:
    """All panels but the rows, including those in collapsed rows."""
    for outer in board["panels"]:
        yield from outer["panels"] if outer["type"] == "row" else [outer]


class Dashboards(unittest.TestCase):
    def test_each_is_what_its_script_prints(self) -> None:
        for name, board in BOARDS.items():
            with self.subTest(name):
                script = DASHBOARDS / ("build.py" if name == "checache" else f"{name}.py")
                printed = subprocess.check_output([sys.executable, script])
                self.assertEqual(json.loads(printed), board)

    def test_each_fits_the_schema(self) -> None:
        for name, board in BOARDS.items():
            with self.subTest(name):
                self.assertTrue(fits_the_schema(board))
        self.assertEqual(len({board["uid"] for board in BOARDS.values()}), len(BOARDS))

    def test_the_check_of_the_schema_finds_mistakes(self) -> None:
        text = json.dumps(BOARDS["checache"])
        for right, wrong in [
            ('"legendFormat"', '"legend"'),
            ('"placement": "bottom"', '"placement": "under"'),
            ('"h": 9', '"h": "9"'),
            ('"type": "timeseries"', '"type": "time-series"'),
            ('"instant": true', '"instant": "yes"'),
        ]:
            with self.subTest(wrong):
                self.assertFalse(fits_the_schema(json.loads(text.replace(right, wrong, 1))))

    def test_each_rate_holds_two_scrapes_a_minute_apart(self) -> None:
        """Grafana's $__rate_interval is at least four times the query's own minimum step."""
        for name, board in BOARDS.items():
            for panel in panels(board):
                for query in panel["targets"]:
                    with self.subTest(name, panel=panel["title"]):
                        self.assertGreaterEqual(4 * int(query["interval"].removesuffix("s")), 120)
