"""Each of the chart's values either has the effect that it seems to have, or is refused."""

import json
from typing import Any

import pytest
import yaml

from manifests import Manifests, helm_template
from tools import DEPLOY, attempt


def rendered(values: str) -> Manifests:
    """As from a values file, where every number is a float."""
    return Manifests("least", "--set-json", json.dumps(yaml.safe_load(values)))


def variables(manifests: Manifests) -> dict[str, Any]:
    entries = manifests.arcgate["env"]
    found = {entry["name"]: entry.get("value", entry.get("valueFrom")) for entry in entries}
    assert len(found) == len(entries)
    return found


@pytest.mark.parametrize("tag", ["20261223", "7", "0", "'1.10'", "1.2.3", "202612231530"])
def test_tag_comes_out_as_written(tag: str) -> None:
    assert rendered(f"image: {{tag: {tag}}}").arcgate["image"].endswith(":" + tag.strip("'"))


def test_names_made_of_digits_come_out_as_written() -> None:
    pod = rendered("{existingSecret: 20261223, data: {existingClaim: 20261224}, image: {pullSecrets: [20261225]}}").pod
    assert pod["volumes"][1]["secret"]["secretName"] == "20261223"
    assert pod["volumes"][2]["persistentVolumeClaim"]["claimName"] == "20261224"
    assert pod["imagePullSecrets"] == [{"name": "20261225"}]


@pytest.mark.parametrize(("time", "seconds"), [("75", 75), ("'75'", 75), ("75s", 75), ("2m", 120), ("1h 1m5s", 3665)])
def test_times_take_units(time: str, seconds: int) -> None:
    manifests = rendered(f"requestTimeoutSeconds: {time}\nshutdown: {{delaySeconds: {time}, timeoutSeconds: {time}}}")
    names = ("LIMITS__REQUEST_TIMEOUT", "SHUTDOWN__DELAY", "SHUTDOWN__TIMEOUT")
    assert [variables(manifests)[f"ARCGATE_{name}"] for name in names] == [f"{seconds}s"] * 3
    assert manifests.pod["terminationGracePeriodSeconds"] == 2 * seconds + 5


def test_the_last_variable_of_a_name_is_the_only_one() -> None:
    found = variables(
        rendered("""env:
        - {name: ARCGATE_SESSION__STORE, valueFrom: {secretKeyRef: {name: redis, key: url}}}
        - {name: RUST_LOG, value: info}
        - {name: RUST_LOG, value: warn}""")
    )
    assert found["ARCGATE_SESSION__STORE"] == {"secretKeyRef": {"name": "redis", "key": "url"}}
    assert found["RUST_LOG"] == "warn"


@pytest.mark.parametrize(
    "values",
    [
        "{global: {team: gis}, enabled: true}",
        "{replicas: '1', logFormat: JSON, podDisruptionBudget: {enabled: 'true'}}",
        "{replicas: 0, logFormat: '', data: {sizeLimit: 10000000000}}",
        "{resources: null, env: null, podAnnotations: null, tolerations: null, shutdown: {delaySeconds: null}}",
        "{resources: {limits: {cpu: 1.5, memory: null, example.com/device: 1}}, image: {tag: null}}",
        # `helm upgrade --reuse-values` knows no default of a value that is newer than the release.
        "{serviceAccount: null, networkPolicy: null, extraVolumes: null, podLabels: null, affinity: null}",
    ],
)
def test_unusual_values_that_work_are_taken(values: str) -> None:
    assert rendered(values).arcgate["image"] == "registry.example.com/arcgate:0.2.0"


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ("replicaCount: 2", "replicaCount"),
        ("image: {pullpolicy: Always}", "pullpolicy"),
        ("image: {pullPolicy: Sometimes}", "pullPolicy"),
        ("image: {tag: 1.10}", "in quotes"),
        ("image: {tag: 12345678901234567890}", "in quotes"),
        ("replicas: three", "replicas"),
        ("requestTimeoutSeconds: soon", "requestTimeoutSeconds"),
        ("requestTimeoutSeconds: 0s", "requestTimeoutSeconds"),
        ("shutdown: {delaySeconds: 500ms}", "delaySeconds"),
        ("shutdown: {timeoutSeconds: -1}", "timeoutSeconds"),
        ("ingress: {enabled: 'false'}", "enabled"),
        ("logFormat: xml", "logFormat"),
        ("resources: {limit: {memory: 1Gi}}", "limit"),
        ("resources: {limits: {memory: 1GB}}", "memory"),
        ("env: [{name: A, vaule: b}]", "vaule"),
        ("networkPolicy: {from: [{podSelector: {matchLabel: {a: b}}}]}", "matchLabel"),
        ("extraVolumes: [{name: data, emptyDir: {}}]", "is taken"),
        ("extraVolumeMounts: [{name: ca, mountPath: /ca}]", "not among extraVolumes"),
    ],
)
def test_mistakes_are_refused_by_name(values: str, named: str) -> None:
    result = attempt(*helm_template("least", "--set-json", json.dumps(yaml.safe_load(values))))
    assert result.returncode != 0 and named in result.stderr, result.stderr


def test_schema_and_defaults_describe_the_same_values() -> None:
    defaults = yaml.safe_load((DEPLOY / "chart/values.yaml").read_text())
    described = json.loads((DEPLOY / "chart/values.schema.json").read_text())["properties"]
    assert described.keys() - defaults.keys() == {"global", "enabled"}


def test_extras_reach_the_pod() -> None:
    manifests = Manifests("extras")
    pod, selector = manifests.pod, manifests.one("Deployment")["spec"]["selector"]
    assert manifests.arcgate["imagePullPolicy"] == "Always" and pod["imagePullSecrets"] == [{"name": "registry"}]
    assert pod["volumes"][-1]["name"] == manifests.arcgate["volumeMounts"][-1]["name"] == "app"
    assert pod["initContainers"][0]["name"] == "copy-app"
    assert pod["serviceAccountName"] == manifests.one("ServiceAccount")["metadata"]["name"]
    assert "nodeAffinity" in pod["affinity"]
    [spread] = pod["topologySpreadConstraints"]
    assert (spread["topologyKey"], spread["labelSelector"]) == ("topology.kubernetes.io/zone", selector)
    assert (selector["matchLabels"] | {"team": "gis"}).items() <= manifests.template["metadata"]["labels"].items()


def test_an_existing_service_account_is_named_and_not_made() -> None:
    manifests = rendered("serviceAccount: {name: maps}")
    assert manifests.pod["serviceAccountName"] == "maps" and not manifests.all("ServiceAccount")


def test_network_policy_opens_the_metrics_only_to_those_named() -> None:
    def opened(manifests: Manifests) -> list[tuple[int, bool]]:
        rules = manifests.one("NetworkPolicy")["spec"]["ingress"]
        return [(rule["ports"][0]["port"], "from" in rule) for rule in rules]

    assert opened(Manifests("extras")) == [(8080, True), (9090, True)]
    assert Manifests("extras").one("NetworkPolicy")["spec"]["policyTypes"] == ["Ingress", "Egress"]
    assert opened(rendered("networkPolicy: {enabled: true, monitoringFrom: []}")) == [(8080, False)]
