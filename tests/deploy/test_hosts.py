"""The Dockerfile, the compose file, the systemd unit and web.config, without their hosts."""

import re
import tomllib
from pathlib import Path
from xml.etree import ElementTree

from launch import Launch
from serving import SERVICES, Serve, eventually
from tools import ARCGATE, DEPLOY, ROOT, attempt, run

CARGO = tomllib.loads((ROOT / "Cargo.toml").read_text())


def test_build_context_holds_what_cargo_reads() -> None:
    kept = [ROOT / path for path in re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)]
    needed = [
        ROOT / name for name in ("Cargo.toml", "Cargo.lock", "askama.toml", "src", "LICENSE", "deploy/image-root")
    ]
    for kind, folder in {"bench": "benches", "example": "examples", "test": "tests"}.items():
        needed += [ROOT / target.get("path", f"{folder}/{target['name']}") for target in CARGO.get(kind, [])]
    assert [path for path in needed if not any(map(path.is_relative_to, kept))] == []


def test_checkout_made_on_windows_keeps_the_scripts_line_ends(tmp_path: Path) -> None:
    run("git", "-c", "core.autocrlf=true", "checkout-index", f"--prefix={tmp_path}/", "deploy/image-root", cwd=ROOT)
    assert b"\r" not in (tmp_path / "deploy/image-root").read_bytes()


def test_image_is_built_with_the_crates_rust() -> None:
    assert f"FROM rust:{CARGO['package']['rust-version']}-" in (DEPLOY / "Dockerfile").read_text()


def test_chart_names_the_crates_version() -> None:
    assert f"appVersion: {CARGO['package']['version']}\n" in (DEPLOY / "chart/Chart.yaml").read_text()


def test_compose_schema() -> None:
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose/compose.yaml")


def test_unit_is_valid(tmp_path: Path) -> None:
    unit = tmp_path / "arcgate.service"
    unit.write_text((DEPLOY / "systemd" / unit.name).read_text().replace("/usr/local/bin/arcgate", ARCGATE))
    result = attempt("systemd-analyze", "verify", "--man=no", unit)
    # An unknown key is only a warning.
    assert result.returncode == 0 and unit.name not in result.stderr, result.stderr


def test_unit_is_hardened() -> None:
    """An exposure of at most 2 on systemd's scale of 10."""
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", DEPLOY / "systemd/arcgate.service")


def unit_lines(key: str) -> list[str]:
    return re.findall(rf"^{key}=(.*)", (DEPLOY / "systemd/arcgate.service").read_text(), re.MULTILINE)


def test_unit_does_not_restart_on_the_exit_code_of_bad_settings(launch: Launch) -> None:
    launch.use("systemd").write("/etc/arcgate/arcgate.toml", "lisen = 1")
    command, options = launch.invocation("serve")
    assert [str(attempt(*command, **options).returncode)] == unit_lines("RestartPreventExitStatus")


def test_unit_reloads_with_the_signal_that_arcgate_takes(serve: Serve, launch: Launch) -> None:
    arcgate, settings = serve("systemd"), launch.path("/etc/arcgate/arcgate.toml")
    settings.write_text(settings.read_text().replace('path = "/arcgis"', 'path = "/moved"'))
    run(*unit_lines("ExecReload")[-1].replace("$MAINPID", str(arcgate.process.pid)).split())
    eventually(lambda: arcgate.call(SERVICES).status == 404, arcgate.log.read_text)


def test_iis_steps_allow_the_variable_that_the_shipped_file_sets() -> None:
    shipped = (DEPLOY / "iis/web.config").read_text()
    page = (ROOT / "docs/windows.md").read_text()
    # IIS answers 500 for a variable that the server has not allowed.
    [variable] = ElementTree.fromstring(shipped).iter("set")
    assert f"[name='{variable.get('name')}']" in page
