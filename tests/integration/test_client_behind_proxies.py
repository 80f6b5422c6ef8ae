"""Conditional writes through a real nginx and a real Caddy, each of which alters the ETags of what it compresses."""

import os
import shutil
import socket
import subprocess

import pytest
import requests

from pfdf.client import AfClient, PreconditionFailed, pfd_data
from tests.support.server import AF, eventually, free_port, pfd, unique

NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    gzip on; gzip_types application/json; gzip_min_length 1;
    server { listen 127.0.0.1:PORT; location / { proxy_pass UPSTREAM; } }
}
"""
CADDY = """
{
    admin off
    auto_https off
}
http://127.0.0.1:PORT {
    bind 127.0.0.1
    encode gzip
    reverse_proxy UPSTREAM
}
"""
PROXIES = {
    "nginx": (NGINX, "nginx -e stderr -p . -c proxy.conf"),
    "caddy": (CADDY, "caddy run --adapter caddyfile --config proxy.conf"),
}


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(params=PROXIES)
def proxy_url(request, server, tmp_path):
    if not shutil.which(request.param):
        pytest.skip(f"{request.param} is not installed")
    configuration, command = PROXIES[request.param]
    port = free_port()
    (tmp_path / "proxy.conf").write_text(configuration.replace("PORT", str(port)).replace("UPSTREAM", server.url))
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path)}
    with subprocess.Popen(command.split(), cwd=tmp_path, env=environment) as proxy:
        try:
            eventually(lambda: is_listening(port))
            yield f"http://127.0.0.1:{port}"
        finally:
            proxy.terminate()


def test_if_match_works_through_a_proxy_that_compresses(proxy_url):
    af_id, name = unique(), unique()
    application = pfd_data(name, *(pfd(f"p{number}") for number in range(50)))
    with AfClient(proxy_url, af_id) as af:
        created = af.create([application])
        assert requests.get(f"{proxy_url}{AF}/{af_id}/transactions").headers["Content-Encoding"] == "gzip"

        af.replace(created.id, [application], if_match=created.etag)
        read = af.read_application(created.id, name)
        patched = af.patch_application(created.id, name, {"pfds": {"p0": None}}, if_match=read.etag)
        with pytest.raises(PreconditionFailed):
            af.delete_application(created.id, name, if_match=read.etag)
        af.delete_application(created.id, name, if_match=patched.etag)
