"""The commands and health checks of deploy/compose.yaml, run outside containers against a real redis-server."""

import os
import subprocess
import sys
from pathlib import Path

import redis
import yaml

from tests.support.checkout import ROOT
from tests.support.server import Server, command_line, environment, eventually, free_port, needed

SERVICES = yaml.safe_load((ROOT / "deploy" / "compose.yaml").read_text())["services"]
# It has what a shell, a URL, TOML or Redis's configuration would misread. od abbreviates a long run unless told not to.
PASSWORD = "-sesame \"a\" 'b' $HOME `c` \\n #d/e?f@g:h&i+%41 é\nport 1" + "z" * 50


def as_run_here(words, port):
    """A command as compose hands it on, with the store moved to a port of this test on loopback."""
    changes = {"$$": "$", "@redis:": "@127.0.0.1:", "port 6379": "bind 127.0.0.1\nport 6379", "6379": str(port)}
    for old, new in changes.items():
        words = [word.replace(old, new) for word in words]
    return words


def password_variables(service):
    """The variables in which compose gives a service the password."""
    return {name: PASSWORD for name, value in service["environment"].items() if value.startswith("${REDIS_PASSWORD")}


def test_the_password_is_only_in_the_environment():
    for service in SERVICES.values():
        commands = [*service.get("entrypoint", []), *service["command"], *service["healthcheck"]["test"]]
        assert "$" not in " ".join(commands).replace("$$", "")  # Compose fills in nothing.


def test_pfdf_uses_a_durable_store_whose_password_has_odd_characters(stack, tmp_path):
    store, node, port = SERVICES["redis"], SERVICES["pfdf"], free_port()
    path = os.pathsep.join([str(Path(sys.executable).parent), str(Path(needed("redis-server")).parent), os.defpath])

    store_variables = {"PATH": path} | password_variables(store)
    process = stack.enter_context(
        subprocess.Popen(as_run_here(store["command"], port), env=store_variables, cwd=tmp_path)
    )
    stack.callback(process.terminate)
    store_check = ["sh", "-c", *as_run_here(store["healthcheck"]["test"][1:], port)]
    eventually(lambda: subprocess.run(store_check, env=store_variables).returncode == 0)
    assert subprocess.run(store_check, env={"PATH": path}).returncode == 1

    client = stack.enter_context(redis.Redis("127.0.0.1", port, password=PASSWORD))
    durable = {"appendonly": "yes", "appendfsync": "always", "maxmemory-policy": "noeviction"}
    assert client.config_get(*durable) == durable

    config = tmp_path / "pfdf.toml"
    assignments = [f"{name}={value}" for name, value in password_variables(node).items()]
    command = ["env", f"PATH={path}", *assignments, *as_run_here(node["entrypoint"] + node["command"], port)]
    server = stack.enter_context(Server(tmp_path / "node", command, config=config))
    server.add()
    node_variables = environment(url=server.url, config=config) | {"PATH": path}
    checked = subprocess.run(node["healthcheck"]["test"][1:], env=node_variables, capture_output=True, text=True)
    assert f"external at 127.0.0.1:{port}: working" in checked.stdout, checked.stderr

    assert config.stat().st_mode & 0o077 == 0
    assert "sesame" not in command_line(process.pid) + command_line(server.process.pid) + server.log
