"""Holds the alerts, the dashboard and their docs to what the binary exports."""

import json
import re

import pytest
import yaml
from chart import CHART, HERE, ROOT, render, run
from pod import start

ALERTS = CHART / "files/alerts.yaml"
RULES = [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]
DASHBOARD = json.loads((CHART / "files/dashboard.json").read_text())
PANELS = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
VARIABLES = [variable["query"] for variable in DASHBOARD["templating"]["list"] if variable["type"] == "query"]
QUERIES = [rule["expr"] for rule in RULES] + PANELS + VARIABLES
ADDED_BY_PROMETHEUS = {"job", "namespace", "instance"}
NAME = r"dashsplice_\w+"


def label_names(text):
    return set(re.findall(r'(\w+)(?:=~?|![=~])"', text))


@pytest.fixture(scope="module")
def scrape():
    with start(render()) as pod:
        return pod.get("admin", "/metrics").body


@pytest.fixture(scope="module")
def exported(scrape):
    """Each series' name, and the names of its labels."""
    return {name: label_names(labels) for name, labels in re.findall(rf"^({NAME})(.*)", scrape, re.MULTILINE)}


def test_promtool_accepts_the_alerts():
    assert f"SUCCESS: {len(RULES)} rules found" in run("promtool", "check", "rules", "--lint-fatal", ALERTS)


def test_each_alert_fires_and_stays_quiet():
    assert "SUCCESS" in run("promtool", "test", "rules", HERE / "alerts.test.yaml")
    tests = yaml.safe_load((HERE / "alerts.test.yaml").read_text())["tests"]
    covered = {
        (case["alertname"], "exp_alerts" in case) for test in tests for case in test["alert_rule_test"]
    }
    assert covered == {(rule["alert"], fires) for rule in RULES for fires in (True, False)}


def test_promtool_accepts_the_dashboard_queries(tmp_path):
    rules = [
        {"record": f"panel{i}", "expr": query.replace("$__rate_interval", "1m")}
        for i, query in enumerate(PANELS)
    ]
    (tmp_path / "rules.yaml").write_text(yaml.dump({"groups": [{"name": "dashboard", "rules": rules}]}))
    assert f"SUCCESS: {len(PANELS)} rules found" in run("promtool", "check", "rules", tmp_path / "rules.yaml")


def test_queries_name_only_metrics_and_labels_that_exist(exported):
    for query in QUERIES:
        grouped = set(re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", query))))
        for name, selector in re.findall(rf"({NAME})(\{{.*?\}})?", query):
            assert name in exported, query
            assert label_names(selector) | grouped <= exported[name] | ADDED_BY_PROMETHEUS, query


def test_the_docs_list_exactly_the_exported_metrics(scrape, exported):
    actual = {}
    for family, kind in re.findall(r"^# TYPE (\w+) (\w+)", scrape, re.MULTILINE):
        name = family + "_total" * (kind == "counter")
        actual[name] = (kind, exported[name + "_count" * (kind == "histogram")])
    rows = re.findall(
        rf"^\| `({NAME})` \| (\w+) \|(.*?)\|", (ROOT / "docs/operate/metrics.md").read_text(), re.MULTILINE
    )
    documented = {name: (kind, set(re.findall(r"\w+", labels))) for name, kind, labels in rows}
    # Its series are named after the operator's rules, and this pod has none. The HTTP tests read it.
    del documented["dashsplice_rule_decisions_total"]
    assert documented == actual


def test_the_docs_have_a_section_for_each_alert(exported):
    page = (ROOT / "docs/operate/alerts.md").read_text()
    assert re.findall(r"^## (\w+)$", page, re.MULTILINE) == [rule["alert"] for rule in RULES]
    assert set(re.findall(NAME, page)) <= exported.keys()
