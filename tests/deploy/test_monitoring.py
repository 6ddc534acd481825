"""The alert rules, and the metrics that they and the manual rely on."""

import re

import pytest

from serving import SERVICES, fetch
from tools import DEPLOY, HERE, ROOT, run

RULES = DEPLOY / "prometheus/alerts.yaml"


@pytest.fixture
def metrics(serve):
    arcgate = serve("sidecar")
    arcgate.call(SERVICES)
    arcgate.sign_in()
    arcgate.control("expire")
    assert arcgate.call(SERVICES).status == 200
    return fetch(f"{arcgate.monitoring}/metrics").text


def test_rules_are_valid():
    run("promtool", "check", "rules", "--lint-fatal", RULES)


def test_rules_fire_when_they_should():
    run("promtool", "test", "rules", HERE / "alerts.test.yaml")


def test_prometheus_reads_the_metrics(metrics, tmp_path):
    # This command uses a scrape's OpenMetrics parser, but wants a time on each sample.
    (tmp_path / "metrics").write_text(re.sub(r"^\w.*", r"\g<0> 1700000000", metrics, flags=re.MULTILINE))
    run("promtool", "tsdb", "create-blocks-from", "openmetrics", tmp_path / "metrics", tmp_path / "blocks")


def test_metrics_follow_the_conventions(metrics):
    # The linter reads only the older format, in which a counter is described under its sample's name.
    for counter in re.findall(r"^# TYPE (\w+) counter", metrics, re.MULTILINE):
        metrics = metrics.replace(f" {counter} ", f" {counter}_total ")
    run("promtool", "check", "metrics", input=metrics)


def test_rules_name_only_what_exists(metrics):
    rules = RULES.read_text()
    assert set(re.findall(r"arcgate_\w+", rules)) <= set(re.findall(r"^\w+", metrics, re.MULTILINE))
    for metric, label in re.findall(r"(arcgate_\w+)\{\s*(\w+)", rules):
        assert re.search(rf"^{metric}\{{.*\b{label}=", metrics, re.MULTILINE)
    assert 'error="ARCGATE_SIGNED_OUT"' in metrics
    codes = re.findall(r"ARCGATE_\w+", (ROOT / "src/errors/kind.rs").read_text())
    assert set(re.findall(r"ARCGATE_\w+", rules)) <= set(codes)


def test_manual_lists_every_metric_and_alert(metrics):
    manual = (ROOT / "docs/operating.md").read_text()
    names = re.findall(r"^# TYPE (\w+)", metrics, re.MULTILINE) + re.findall(r"alert: (\w+)", RULES.read_text())
    assert [name for name in names if f"| `{name}" not in manual] == []
