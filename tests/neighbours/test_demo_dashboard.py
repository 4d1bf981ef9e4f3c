"""The dashboard and the data source in deploy/grafana, against `sketchd demo --stay`."""

import json
import math
import re
import subprocess
import sys
import time

import httpx
import pytest
import yaml

from tests.support.grafana import Grafana, several_values
from tests.support.paths import ROOT

pytestmark = pytest.mark.long
FOLDER = ROOT / "deploy" / "grafana"
DASHBOARD = json.loads((FOLDER / "demo.json").read_text())
[SOURCE] = yaml.safe_load((FOLDER / "datasource.yml").read_text())["datasources"]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    text = tmp_path_factory.mktemp("demo") / "text.txt"
    text.write_text("one two three")
    command = [sys.executable, "-m", "app", "demo", "--stay", text]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = next(m[1] for line in process.stdout if (m := re.search(r"Watch at (\S+)", line)))
            with httpx.Client(base_url=url, timeout=60) as http:
                yield http
        finally:
            process.terminate()


@pytest.mark.parametrize(
    ("minutes", "chooses_all"), [(5, True), (30, False), (60, True), (360, False), (10_080, True)]
)
def test_every_variable_and_panel_has_data(demo, minutes, chooses_all):
    assert (SOURCE["url"], SOURCE["jsonData"]["timeInterval"]) == ("$SKETCHD_URL/prometheus", "1m")
    now = round(time.time(), 3)
    grafana = Grafana(demo, now - 60 * minutes, now, SOURCE["jsonData"]["httpMethod"], 60)
    chosen = {"region": ["north", "west"], "path": ["/", "/products/teapot", "/search"]}
    for variable in DASHBOARD["templating"]["list"]:
        name = variable["name"]
        assert set(grafana.label_values(variable["query"])) > set(chosen[name])
        grafana.variables[name] = (
            variable["allValue"] if chooses_all else several_values(chosen[name])
        )
    for panel in DASHBOARD["panels"]:
        assert panel["datasource"]["uid"] == SOURCE["uid"]
        for target in panel["targets"]:
            found = (grafana.instant if target["instant"] else grafana.range)(target["expr"])
            values = [float(v) for each in found for _, v in each.get("values") or [each["value"]]]
            assert any(0 < value < math.inf for value in values), target
            for label in re.findall(r"{{(\w+)}}", target["legendFormat"]):
                shown = {each["metric"][label] for each in found}
                assert chooses_all or shown <= set(chosen.get(label, shown)), target
