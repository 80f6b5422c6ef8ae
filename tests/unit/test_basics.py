"""Corner cases of the small modules that all others use: links, logs and settings."""

import codecs
import json
import logging
import os

import pytest

from pfdf.domain.links import authority, escape
from pfdf.errors import SetupError
from pfdf.settings import is_loopback, load_settings
from pfdf.system.logs import _JsonFormatter


@pytest.fixture(autouse=True)
def no_inherited_settings(monkeypatch):
    for name in list(os.environ):
        if name.startswith("PFDF_"):
            monkeypatch.delenv(name)


def test_an_id_of_dots_is_not_a_step_of_a_path():
    assert [escape(segment) for segment in (".", "..", "a.b")] == ["%2E", "%2E%2E", "a.b"]


def test_an_ipv6_address_is_bracketed_with_or_without_a_port():
    assert authority("::1") == "[::1]"
    assert authority("::1", 80) == "[::1]:80"


def test_a_traceback_stays_within_its_line_of_a_json_log():
    record = logging.makeLogRecord({"levelname": "ERROR", "exc_info": (ValueError, ValueError("two\nlines"), None)})
    [line] = _JsonFormatter().format(record).splitlines()

    assert json.loads(line)["exception"] == "ValueError: two\nlines"


def test_an_address_that_cannot_be_read_does_not_count_as_local():
    assert not is_loopback("127.0.0.1:port")


@pytest.mark.parametrize("token", ["two\nlines", "s\u00e9cret", " "])
def test_an_admin_token_that_fits_no_header_is_refused(monkeypatch, token):
    monkeypatch.setenv("PFDF_ADMIN_TOKEN", token)
    with pytest.raises(SetupError, match=r"PFDF_ADMIN_TOKEN.*expected one line of ASCII"):
        load_settings()


@pytest.mark.parametrize("byte_order_mark", [b"", codecs.BOM_UTF8])
def test_a_settings_file_in_a_code_page_is_refused_with_the_line(monkeypatch, tmp_path, byte_order_mark):
    file = tmp_path / "pfdf.toml"
    file.write_bytes(byte_order_mark + "workers = 1\n# \u00e9t\u00e9\n".encode("cp1252"))
    monkeypatch.setenv("PFDF_CONFIG", str(file))
    with pytest.raises(SetupError, match=r"pfdf\.toml, line 2: not UTF-8"):
        load_settings()
