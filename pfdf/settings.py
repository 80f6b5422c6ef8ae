"""Settings: each is a PFDF_* environment variable and a key in an optional TOML file. The environment wins."""

import os
import socket
import tomllib
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from urllib.parse import urlsplit
from uuid import UUID

import platformdirs
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    IPvAnyNetwork,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, NoDecode, PydanticBaseSettingsSource, SettingsConfigDict, SettingsError

from pfdf.domain.policy import Limits, Policy
from pfdf.errors import SetupError
from pfdf.files import marked_encoding
from pfdf.matching.confinement import Confines
from pfdf.matching.names import wire_name
from pfdf.matching.vetting import REFUSABLE, Vetting

T = TypeVar("T")
_NEEDS = [
    ("tls_cert", "tls_key"),
    ("tls_key", "tls_cert"),
    ("tls_client_ca", "tls_cert"),
    ("tls_outbound_cert", "tls_outbound_key"),
    ("tls_outbound_key", "tls_outbound_cert"),
    ("sbi_token_issuers", "sbi_token_keys"),
    ("af_token_issuers", "af_token_keys"),
    ("wait_replicas", "redis_url"),
    ("peer_tokens", "nrf_url"),
    ("udr_discovery", "nrf_url"),
    ("nwdaf_url", "nwdaf_applications"),
    ("nwdaf_applications", "nwdaf_url"),
    ("capif_url", "capif_apf_id"),
]


def split_address(bind: str) -> tuple[str, int]:
    host, _, port = bind.rpartition(":")
    if not (host and port.isascii() and port.isdecimal() and int(port) < 65536):
        raise ValueError("expected HOST:PORT, such as 127.0.0.1:8080")
    return host.strip("[]"), int(port)


def is_loopback(bind: str) -> bool:
    try:
        found = socket.getaddrinfo(*split_address(bind), type=socket.SOCK_STREAM)
    except (OSError, ValueError):
        return False
    return all(ip_address(info[4][0]).is_loopback for info in found)


def api_root(url: str) -> str:
    parts = urlsplit(url)
    plain = url.isascii() and url.isprintable() and not {" ", "?", "#", "@"} & set(url)
    if not (plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0):
        raise ValueError("expected an http or https URL with no user or query, such as http://host:8080")
    return url.rstrip("/")


def _refusable(word: str) -> str:
    for kind in REFUSABLE:
        if kind.lower() == word.lower():
            return kind
    raise ValueError(f"expected any of {', '.join(REFUSABLE)}")


def _words(value: Any) -> Any:
    return value.replace(",", " ").split() if isinstance(value, str) else value


Root = Annotated[str, AfterValidator(api_root)]
Seconds = Annotated[int, Field(ge=0, lt=2**31)]
Period = Annotated[float, Field(gt=0, lt=2**31)]
Count = Annotated[int, Field(ge=1, lt=2**31)]
Many = Annotated[list[T], NoDecode, BeforeValidator(_words)]


class AfSettings(BaseModel):
    """What differs for one AF."""

    model_config = ConfigDict(extra="forbid")

    min_allowed_delay: Seconds | None = None
    max_applications: Seconds | None = None
    max_pfds: Seconds | None = None
    applications: list[str] | None = None
    scs_as_ids: list[str] = []
    domains: list[Annotated[str, AfterValidator(wire_name)]] | None = None
    networks: list[IPvAnyNetwork] | None = None

    @property
    def confines(self) -> Confines | None:
        unset = self.domains is None and self.networks is None
        return None if unset else Confines(self.domains or (), self.networks or ())


class Settings(BaseSettings):
    """docs/settings.md explains each."""

    model_config = SettingsConfigDict(env_prefix="PFDF_", env_ignore_empty=True, extra="forbid", frozen=True)

    # Serving
    bind: str = "127.0.0.1:8080"
    faces: Annotated[Many[Literal["af", "smf", "admin"]], Field(min_length=1)] = ["af", "smf", "admin"]
    workers: Annotated[int, Field(ge=1, le=256)] = 2
    api_root: Root | None = None
    specs: Path | None = None
    strict: bool = False
    retrieval_pull: bool = False
    fast_fetch: bool = True
    drain_to: Root | None = None
    max_pending_requests: Count = 256
    max_connections: Count = 9000
    idle_time: Period = 30
    nf_instance_id: UUID | None = None
    aef_id: str | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] = "text"

    # The store
    data_dir: Path = Field(default_factory=lambda: platformdirs.user_data_path("pfdf"))
    store_max_megabytes: Count | None = None
    redis_url: SecretStr | None = None
    redis_prefix: Annotated[str, Field(pattern=r"^[\w.-]+$")] = "pfdf"
    wait_replicas: Seconds = 0
    tombstone_time: Period = 7 * 86400
    max_tombstones: Count = 100_000
    history_length: Count = 20
    history_megabytes: Count = 256
    store_timeout: Period = 1.2
    lease_time: Annotated[float, Field(ge=1, le=3600)] = 6

    # Provisioning
    caching_time: Seconds | None = None
    caching_times: dict[str, Seconds] = {}
    min_allowed_delay: Seconds = 0
    default_allowed_delay: Seconds = 30
    max_applications: Seconds | None = None
    max_pfds: Seconds | None = None
    refuse: Many[Annotated[str, AfterValidator(_refusable)]] = []
    afs: dict[str, AfSettings] = {}
    internal_ids: dict[str, Annotated[str, Field(min_length=1)]] = {}

    # Delivery
    notify_mode: Literal["auto", "content", "push"] = "auto"
    push_above_bytes: Count = 256_000
    notify_timeout: Period = 5
    resend_times: Annotated[Many[Period], Field(min_length=1, max_length=10)] = [15, 300]
    stall_time: Period = 30
    max_retry_after: Period = 300
    dead_subscriber_time: Period = 7 * 86400
    report_retention: Period = 86400
    max_subscriptions: Count = 10_000
    max_identical_subscriptions: Count = 4
    smf_locations: dict[str, dict[str, Any]] = {}

    # Security
    insecure: bool = False
    admin_token: SecretStr | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_client_ca: Path | None = None
    tls_ca: Path | None = None
    tls_outbound_cert: Path | None = None
    tls_outbound_key: Path | None = None
    sbi_token_keys: str | None = None
    sbi_token_issuers: Many[str] = []
    af_token_keys: str | None = None
    af_token_issuers: Many[str] = []
    read_rate_limit: Period | None = None
    write_rate_limit: Period | None = None
    rate_burst_time: Period = 1
    smf_callback_networks: Many[IPvAnyNetwork] = []
    af_callback_networks: Many[IPvAnyNetwork] = []
    denied_callback_networks: Many[IPvAnyNetwork] = []

    # Peers
    nrf_url: Root | None = None
    scp_url: Root | None = None
    plmns: Many[Annotated[str, Field(pattern=r"^[0-9]{3}-[0-9]{2,3}$")]] = []
    peer_tokens: bool = False
    peer_timeout: Period = 5
    peer_check_time: Period = 60
    udr_url: Root | None = None
    udr_discovery: bool = False
    nwdaf_url: Root | None = None
    nwdaf_applications: Many[str] = []
    nwdaf_min_confidence: Annotated[int, Field(ge=0, le=100)] = 80
    capif_url: Root | None = None
    capif_apf_id: str | None = None

    @model_validator(mode="after")
    def _go_together(self) -> Self:
        for name, needed in _NEEDS:
            if getattr(self, name) and not getattr(self, needed):
                raise ValueError(f"PFDF_{name.upper()} needs PFDF_{needed.upper()}")
        return self

    @property
    def udr_follower(self) -> str | None:
        """The UDR's name among the followers of the log. Another UDR has another, and so gets everything."""
        return f"UDR {self.udr_url or 'by discovery'}" if self.udr_url or self.udr_discovery else None

    @field_validator("admin_token")
    @classmethod
    def _fits_a_header(cls, token: SecretStr | None) -> SecretStr | None:
        text = token.get_secret_value().strip() if token else ""  # One read from a file ends with a line break.
        if token and not (text and text.isascii() and text.isprintable()):
            raise ValueError("expected one line of ASCII")
        return SecretStr(text) if text else None

    @field_validator("bind")
    @classmethod
    def _is_address(cls, bind: str) -> str:
        split_address(bind)
        return bind

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return env_settings, init_settings

    def policy(self) -> Policy:
        limits = Limits(self.min_allowed_delay, self.max_applications, self.max_pfds)
        own = {af: its.model_dump(include=set(Limits._fields), exclude_none=True) for af, its in self.afs.items()}
        confines = {af: found for af, its in self.afs.items() if (found := its.confines)}
        return Policy(
            objection=Vetting(confines, self.refuse).objection,
            default_limits=limits,
            af_limits={af: limits._replace(**its) for af, its in own.items()},
            default_caching_time=self.caching_time,
            caching_times=self.caching_times,
            internal_ids=self.internal_ids,
            default_allowed_delay=self.default_allowed_delay,
        )


def load_settings() -> Settings:
    """From the environment and the file that PFDF_CONFIG names. An error never repeats a value, which may be secret."""
    path = os.environ.get("PFDF_CONFIG")
    written = _read_file(Path(path)) if path else {}
    if unknown := written.keys() - Settings.model_fields.keys():
        raise SetupError(f"{path}: there is no setting named {min(unknown)}")
    try:
        return Settings(**written)
    except SettingsError as error:
        name = str(error).split('"')[1]
        raise SetupError(f"PFDF_{name.upper()}: expected a JSON object") from error
    except ValidationError as error:
        first = error.errors()[0]
        name, *inner = map(str, first["loc"] or [""])
        variable = f"PFDF_{name.upper()}"
        place = f"{path}: {name}" if name in written and not os.environ.get(variable) else variable
        reason = first["msg"].removeprefix("Value error, ")
        raise SetupError(f"{'.'.join([place, *inner])}: {reason}" if name else reason) from None


def _read_file(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        return tomllib.loads(content.decode(marked_encoding(content) or "utf-8"))
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise SetupError(f"{path}, line {line}: not UTF-8; save the file in that encoding") from error
    except tomllib.TOMLDecodeError as error:
        raise SetupError(f"{path} is not valid TOML: {error}") from error
