"""Real nginx and Caddy on loopback, with the configurations that docs/proxy.md shows."""

import re
import socket
import subprocess
from contextlib import contextmanager, suppress

from tests.support.checkout import ROOT
from tests.support.server import eventually, needed

# What stands in for each program's main configuration. It keeps all files in the test's folder.
_NGINX_MAIN = """
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    scgi_temp_path scgi;
    uwsgi_temp_path uwsgi;
    include site;
}
"""
_CADDY_MAIN = """{
    admin off
    auto_https off
    ocsp_stapling off
    skip_install_trust
}
import site
"""


@contextmanager
def reverse_proxy(program, folder, port, server, tls, edits=None):
    """Run "nginx" or "caddy" at https://localhost:port, in front of a server.

    `edits` maps texts in the page's configuration to what replaces them.
    """
    executable = needed(program)
    if program == "nginx":
        site = _edited(_shown_configuration("nginx"), {"listen 443": f"listen 127.0.0.1:{port}"})
        main = _NGINX_MAIN
        arguments = ["-p", folder, "-c", folder / "main", "-e", "stderr"]
    else:
        site = _edited(_shown_configuration("caddyfile"), {"nef.example.com {": f"localhost:{port} {{\nbind 127.0.0.1"})
        main = _CADDY_MAIN
        arguments = ["run", "--adapter", "caddyfile", "--config", folder / "main"]
    site = _edited(site, edits or {})
    site = _edited(site, {"127.0.0.1:8080": f"127.0.0.1:{server.port}", "/etc/ssl/nef": str(tls.cert.parent)})
    (folder / "site").write_text(site)
    (folder / "main").write_text(main)

    log_file = folder / "log"
    with log_file.open("wb") as log:
        process = subprocess.Popen([executable, *arguments], cwd=folder, env={"HOME": folder}, stdout=log, stderr=log)

    def listens():
        assert process.poll() is None, log_file.read_text()
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True
        return False

    try:
        eventually(listens, what=log_file.read_text)
        yield
    finally:
        process.kill()
        process.wait()


def _shown_configuration(language):
    page = (ROOT / "docs/proxy.md").read_text()
    (configuration,) = re.findall(rf"(?ms)^```{language}\n(.*?)^```", page)
    return configuration


def _edited(text, edits):
    for old, new in edits.items():
        assert old in text, f"docs/proxy.md no longer has {old!r}"
        text = text.replace(old, new)
    return text
