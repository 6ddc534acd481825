"""A whole site behind real nginx, set up from the .deb as in docs/linux.md."""

import json
import os
import socket
import ssl
from collections.abc import Iterator
from pathlib import Path

import pytest

from serving import Simulator, Visitor, background, eventually
from system import System, download, throwaway_system
from tools import attempt, run

NAME = "maps.example.com"
SITE = f"https://{NAME}"
PARKS = "/arcgis/rest/services/Parks/FeatureServer/0"


class Site:
    def __init__(self, system: System, folder: Path) -> None:
        self.system, self.jar = system, folder / "cookies"
        self.certificate = system.path(f"/etc/nginx/tls/{NAME}.crt")
        self.client: list[str | Path] = ["curl", "-sS", "--noproxy", "*", "--cacert", self.certificate]
        self.client += ["-b", self.jar, "-c", self.jar, "--connect-to", f"{NAME}::127.0.0.1:"]

    def curl(self, *arguments: str | Path) -> str:
        return run(*self.client, *arguments)

    def cookie_header(self) -> str:
        rows = [line.split("\t") for line in self.jar.read_text().splitlines() if "\t" in line]
        return "Cookie: " + "; ".join("=".join(row[5:]) for row in rows)

    def redirect(self, url: str) -> str:
        return self.curl("-o", os.devnull, "-w", "%{redirect_url}", url)


@pytest.fixture(scope="module")
def site(simulator: Simulator, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Site]:
    folder = tmp_path_factory.mktemp("site")
    with throwaway_system(folder) as system:
        system.install(download("*.deb"))
        system.shell(f"""
            mkdir -p /srv/maps /etc/nginx/tls
            echo '<script>layer = "{simulator["server_url"]}/rest/services/Parks"</script>' >/srv/maps/index.html
            openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={NAME} -addext subjectAltName=DNS:{NAME} \\
                -keyout /etc/nginx/tls/{NAME}.key -out /etc/nginx/tls/{NAME}.crt
            arcgate init /srv/maps --portal {simulator["portal_url"]} --client-id {simulator["client_id"]} \\
                --public-url {SITE} >/etc/arcgate/arcgate.toml
            install -m 640 /dev/null /etc/arcgate/client-secret
            echo '{simulator["client_secret"]}' >/etc/arcgate/client-secret
            sed -i -e '1a data_dir = "/var/lib/arcgate"' -e '$a [limits]\\nrequest_timeout = "75s"' \\
                -e '/^client_id/a client_secret_file = "/etc/arcgate/client-secret"' /etc/arcgate/arcgate.toml
            cp /usr/share/doc/arcgate/deploy/nginx/arcgate.conf /etc/nginx/conf.d/
            # Debian's sample site listens on IPv6, which not every machine has.
            rm -f /etc/nginx/sites-enabled/default
            nginx -t
        """)
        Visitor("", SITE, simulator).control(f"redirect?uri={SITE}/_auth/callback")
        system.shell("arcgate check --connect --config /etc/arcgate/arcgate.toml", "arcgate")
        serve = system.command("exec arcgate serve --config /etc/arcgate/arcgate.toml", "arcgate")
        nginx = system.command("exec nginx -g 'daemon off; master_process off;'")
        made, log = Site(system, folder), folder / "arcgate.log"
        with background(log, *serve), background(folder / "nginx.log", *nginx):
            eventually(lambda: attempt(*made.client, "-f", f"{SITE}/_auth/client.js").returncode == 0, log.read_text)
            # From a long link, which travels in the headers of each redirect.
            portal = made.redirect(f"{SITE}/_auth/login?return_to=/?extent={'1' * 3000}")
            page = made.curl("-L", "-d", f"username=editor&password={simulator['password']}", portal)
            assert f'"{SITE}/arcgis/rest/services/Parks"' in page
            yield made


def test_plain_http_leads_to_https(site: Site) -> None:
    assert site.redirect(f"http://{NAME}/a?b=c") == f"{SITE}/a?b=c"


def test_long_query_passes_and_stays_out_of_the_access_log(site: Site) -> None:
    # curl leaves its jar's cookies out of a request this long.
    query = f"where=1=1&returnCountOnly=true&f=json&padding={'x' * 30_000}"
    reply = site.curl("-H", site.cookie_header(), f"{SITE}{PARKS}/query?{query}")
    assert reply == '{"count":36}'
    log = site.system.path("/var/log/nginx/arcgate.log")
    eventually(lambda: f'"GET {PARKS}/query" 200' in log.read_text(), log.read_text)
    assert "padding" not in log.read_text()


def test_large_attachment_passes(site: Site, tmp_path: Path) -> None:
    (tmp_path / "photo").write_bytes(os.urandom(5 << 20))
    form = ("-F", "f=json", "-F", f"attachment=@{tmp_path}/photo", "-H", f"Origin: {SITE}")
    reply = site.curl(*form, f"{SITE}{PARKS}/1/addAttachment")
    assert json.loads(reply)["addAttachmentResult"]["success"], reply


def test_websocket_passes(site: Site) -> None:
    lines = [
        "GET /arcgis/ws/services/Vehicles/StreamServer/subscribe HTTP/1.1",
        *(f"Host: {NAME}", f"Origin: {SITE}", site.cookie_header(), "Connection: Upgrade", "Upgrade: websocket"),
        *("Sec-WebSocket-Version: 13", "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==", "", ""),
    ]
    context = ssl.create_default_context(cafile=site.certificate)
    with context.wrap_socket(socket.create_connection(("127.0.0.1", 443), 60), server_hostname=NAME) as connection:
        connection.sendall("\r\n".join(lines).encode())
        reply = connection.makefile("rb")
        assert reply.readline().startswith(b"HTTP/1.1 101")
        while reply.readline().strip():
            pass
        # The first byte of a text frame.
        assert reply.read(1) == b"\x81"
