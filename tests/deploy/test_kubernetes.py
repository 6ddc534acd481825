"""The sidecar example and the chart, as Kubernetes would judge them."""

from pathlib import Path

import pytest
import yaml

from launch import Launch
from manifests import ALL, VALUE_SETS, Manifests, helm_template
from tools import DEPLOY, HERE, attempt, run


def selects(selector: dict[str, str], labels: dict[str, str]) -> bool:
    return bool(selector) and selector.items() <= labels.items()


@pytest.mark.parametrize("name", ALL)
def test_strict_schema(name: str, tmp_path: Path) -> None:
    # The validator has no schema for the Prometheus Operator's kinds.
    objects = [found for found in Manifests(name).objects if found["kind"] != "ServiceMonitor"]
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all(objects))
    said = run("kubernetes-validate", "--strict", tmp_path / "all.yaml")
    assert said.count("passed for resource") == len(objects), said


@pytest.mark.parametrize("name", ALL)
def test_restricted_profile_and_read_only_root(name: str) -> None:
    manifests = Manifests(name)
    pod = manifests.pod
    assert not pod.keys() & {"hostNetwork", "hostPID", "hostIPC", "restartPolicy"}
    assert pod["enableServiceLinks"] is False and pod["automountServiceAccountToken"] is False
    for volume in pod["volumes"]:
        assert volume.keys() <= {"name", "configMap", "secret", "emptyDir", "persistentVolumeClaim"}
    for container in manifests.containers:
        context = pod["securityContext"] | container["securityContext"]
        assert min(context.pop(key) for key in ("runAsUser", "runAsGroup", "fsGroup")) > 0
        assert context == {
            "runAsNonRoot": True,
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        }
        assert not any("hostPort" in port for port in container.get("ports", []))
        assert not any("subPath" in mount for mount in container["volumeMounts"])
        assert container["resources"]["requests"].keys() == {"cpu", "memory"}


@pytest.mark.parametrize("name", ALL)
def test_services_lead_to_ports_that_arcgate_opens(name: str, launch: Launch) -> None:
    manifests = Manifests(name)
    launch.use(name)
    assert launch.setting("listen") == f"0.0.0.0:{manifests.ports['http']}"
    assert launch.setting("monitoring.listen") == f"0.0.0.0:{manifests.ports['monitoring']}"
    assert manifests.all("Service")
    for service in manifests.all("Service"):
        assert selects(service["spec"]["selector"], manifests.template["metadata"]["labels"])
        [port] = service["spec"]["ports"]
        assert port["targetPort"] in (port["name"], manifests.ports[port["name"]])


@pytest.mark.parametrize("name", ALL)
def test_grace_period_covers_the_shutdown(name: str, launch: Launch) -> None:
    manifests = Manifests(name)
    launch.use(name)
    own = sum(int(launch.setting(f"shutdown.{key}", "0s").removesuffix("s")) for key in ("delay", "timeout"))
    hooks = [each["lifecycle"]["preStop"]["sleep"]["seconds"] for each in manifests.containers if "lifecycle" in each]
    assert manifests.pod["terminationGracePeriodSeconds"] > own + sum(hooks)


def test_app_is_reachable_only_through_arcgate_and_has_none_of_its_files() -> None:
    manifests = Manifests("sidecar")
    policy = manifests.one("NetworkPolicy")["spec"]
    assert selects(policy["podSelector"]["matchLabels"], manifests.template["metadata"]["labels"])
    assert policy["policyTypes"] == ["Ingress"]
    opened = [([port["port"] for port in rule["ports"]], "from" in rule) for rule in policy["ingress"]]
    assert opened == [([manifests.ports["http"]], False), ([manifests.ports["monitoring"]], True)]
    own, apps = ({mount["name"] for mount in container["volumeMounts"]} for container in manifests.containers)
    assert not own & apps


@pytest.mark.parametrize("values", VALUE_SETS)
def test_chart_lints(values: str) -> None:
    run("helm", "lint", "--strict", DEPLOY / "chart", "-f", HERE / f"values/{values}.yaml")


@pytest.mark.parametrize(
    ("value", "remedy"),
    [
        ("replicas=2", "several replicas need redis.url"),
        ("redis.url=sqlite", "must start with redis://"),
        ("redis.url=redis://:secret@redis.example.com", "store_password_file"),
        ("redis.url=redis://redis.example.com,data.existingClaim=data", "is for SQLite"),
        ("image.repository=", "build deploy/Dockerfile"),
        ("settings=", "--set-file"),
        ("ingress.enabled=true", "ingress.host is missing"),
    ],
)
def test_chart_refuses(value: str, remedy: str) -> None:
    result = attempt(*helm_template("least", "--set", value))
    assert result.returncode != 0 and remedy in result.stderr


def test_changed_settings_replace_the_pods() -> None:
    assert Manifests("least").template != Manifests("least", "--set", "settings=workers = 2").template


def test_one_pod_on_sqlite_never_overlaps_another_or_blocks_a_drain() -> None:
    manifests = Manifests("claim")
    assert manifests.one("Deployment")["spec"]["strategy"] == {"type": "Recreate"}
    assert not manifests.all("PodDisruptionBudget")


def test_ingress_budget_and_monitor_find_their_targets() -> None:
    manifests = Manifests("replicas")
    services = {service["spec"]["ports"][0]["name"]: service["metadata"] for service in manifests.all("Service")}
    backend = manifests.one("Ingress")["spec"]["rules"][0]["http"]["paths"][0]["backend"]["service"]
    assert backend == {"name": services["http"]["name"], "port": {"name": "http"}}
    budget = manifests.one("PodDisruptionBudget")["spec"]
    assert selects(budget["selector"]["matchLabels"], manifests.template["metadata"]["labels"])
    monitor = manifests.one("ServiceMonitor")["spec"]
    watched = services[monitor["endpoints"][0]["port"]]["labels"]
    assert selects(monitor["selector"]["matchLabels"], watched) and watched[monitor["jobLabel"]] == "arcgate"


def test_sidecars_budget_finds_its_pods() -> None:
    manifests = Manifests("sidecar")
    budget = manifests.one("PodDisruptionBudget")["spec"]
    assert selects(budget["selector"]["matchLabels"], manifests.template["metadata"]["labels"])
