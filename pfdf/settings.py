"""A node's settings. Each is a PFDF_* environment variable, and a key in an optional TOML file. The variable wins."""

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

from pfdf.domain.policy import AfLimits, Policy
from pfdf.errors import SetupError
from pfdf.matching.confinement import Confines
from pfdf.matching.names import wire_name
from pfdf.matching.vetting import DEFAULT_CHECK_SECONDS, REFUSABLE, Vetting
from pfdf.system.files import file_argument, marked_encoding, open_input

T = TypeVar("T")
_DAY = 86400  # seconds
# If the first setting of a pair is set, the second must be too. The reverse holds only where it is listed.
_REQUIRED_TOGETHER = [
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
    """The host and the port of a text such as `127.0.0.1:8080` or `[::1]:8080`. Raises ValueError for any other."""
    host, _, port = bind.rpartition(":")
    is_port = port.isascii() and port.isdecimal() and int(port) < 65536
    if not host or not is_port:
        raise ValueError("expected HOST:PORT, such as 127.0.0.1:8080")
    return host.strip("[]"), int(port)


def is_loopback(bind: str) -> bool:
    """Whether a server that listens at `HOST:PORT` can be reached from this host only."""
    try:
        address_infos = socket.getaddrinfo(*split_address(bind), type=socket.SOCK_STREAM)
    except (OSError, ValueError):
        return False
    addresses = [socket_address[0] for *_, socket_address in address_infos]
    return all(ip_address(address).is_loopback for address in addresses)


def api_root(url: str) -> str:
    """A URL to which an API's path can be added, without a final slash. Raises ValueError if it is unfit for that."""
    is_plain = url.isascii() and url.isprintable() and set(url).isdisjoint(" ?#@")
    if not is_plain or not _is_http_url(url):
        raise ValueError("expected an http or https URL with no user or query, such as http://host:8080")
    return url.rstrip("/")


def _is_http_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:  # Its text quotes what it took for the host or the port, which may be part of a password.
        return False


def _refusable_kind(word: str) -> str:
    """The kind of finding that a word of PFDF_REFUSE names, in upper or lower case.

    A finding is what `pfdf check` reports, such as an invalid or overly broad rule.
    """
    for kind in REFUSABLE:
        if kind.lower() == word.lower():
            return kind
    raise ValueError(f"expected any of {', '.join(REFUSABLE)}")


def _split_words(value: Any) -> Any:
    """A variable gives a list as one text, with commas or spaces between. The TOML file may give a real list."""
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return value


def _lower_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


# The types of settings. Numbers stay within 32 bits, as the APIs and the store's scripts need.
ApiRoot = Annotated[str, AfterValidator(api_root)]
WholeNumber = Annotated[int, Field(ge=0, lt=2**31)]
PositiveInteger = Annotated[int, Field(ge=1, lt=2**31)]
PositiveNumber = Annotated[float, Field(gt=0, lt=2**31)]
AnyCase = Annotated[T, BeforeValidator(_lower_case)]
WordList = Annotated[list[T], NoDecode, BeforeValidator(_split_words)]


class AfSettings(BaseModel):
    """The settings of one AF in PFDF_AFS. Where a limit is None, the setting of that name for all AFs applies."""

    model_config = ConfigDict(extra="forbid")

    min_allowed_delay: WholeNumber | None = None
    max_applications: WholeNumber | None = None
    max_pfds: WholeNumber | None = None
    applications: list[str] | None = None
    """Patterns, with * and ?, for the application ids that it may use."""
    scs_as_ids: list[str] = []
    """The other AFs for which its token may act."""
    domains: list[Annotated[str, AfterValidator(wire_name)]] | None = None
    networks: list[IPvAnyNetwork] | None = None
    """With `domains`, where its PFDs must stay. If only one of the two is set, the other counts as empty."""

    @property
    def confines(self) -> Confines | None:
        """The domains and networks within which its PFDs must stay; None if it may claim any traffic."""
        if self.domains is None and self.networks is None:
            return None
        return Confines(self.domains or (), self.networks or ())


class Settings(BaseSettings):
    """All settings of a node. docs/settings.md explains each. Times are in seconds."""

    model_config = SettingsConfigDict(
        env_prefix="PFDF_", env_ignore_empty=True, extra="forbid", frozen=True, hide_input_in_errors=True
    )

    # Serving
    bind: str = "127.0.0.1:8080"
    faces: Annotated[WordList[AnyCase[Literal["af", "smf", "admin"]]], Field(min_length=1)] = ["af", "smf", "admin"]
    """Which of the three sets of routes this node serves."""
    workers: Annotated[int, Field(ge=1, le=256)] = 2
    api_root: ApiRoot | None = None
    specs: Path | None = None
    strict: bool = False
    retrieval_pull: bool = False
    fast_fetch: bool = True
    drain_to: ApiRoot | None = None
    max_pending_requests: PositiveInteger = 256
    max_connections: PositiveInteger = 9000
    idle_time: PositiveNumber = 30
    nf_instance_id: UUID | None = None
    aef_id: str | None = None
    log_level: AnyCase[Literal["debug", "info", "warning", "error"]] = "info"
    log_format: AnyCase[Literal["text", "json"]] = "text"

    # The store
    data_dir: Path = Field(default_factory=lambda: platformdirs.user_data_path("pfdf"))
    store_max_megabytes: PositiveInteger | None = None
    redis_url: SecretStr | None = None
    redis_prefix: Annotated[str, Field(pattern=r"^[\w.-]+$")] = "pfdf"
    wait_replicas: WholeNumber = 0
    tombstone_time: PositiveNumber = 7 * _DAY
    max_tombstones: PositiveInteger = 100_000
    history_length: PositiveInteger = 20
    history_megabytes: PositiveInteger = 256
    store_timeout: PositiveNumber = 1.2
    lease_time: Annotated[float, Field(ge=1, le=3600)] = 6

    # Provisioning
    caching_time: WholeNumber | None = None
    caching_times: dict[str, WholeNumber] = {}
    min_allowed_delay: WholeNumber = 0
    default_allowed_delay: WholeNumber = 30
    max_applications: WholeNumber | None = None
    max_pfds: WholeNumber | None = None
    refuse: WordList[Annotated[str, AfterValidator(_refusable_kind)]] = []
    claim_check_time: PositiveNumber = DEFAULT_CHECK_SECONDS
    afs: dict[str, AfSettings] = {}
    internal_ids: dict[str, Annotated[str, Field(min_length=1)]] = {}

    # Delivery
    notify_mode: AnyCase[Literal["auto", "content", "push"]] = "auto"
    push_above_bytes: PositiveInteger = 256_000
    notify_timeout: PositiveNumber = 5
    resend_times: Annotated[WordList[PositiveNumber], Field(min_length=1, max_length=10)] = [15, 300]
    stall_time: PositiveNumber = 30
    max_retry_after: PositiveNumber = 300
    dead_subscriber_time: PositiveNumber = 7 * _DAY
    report_retention: PositiveNumber = _DAY
    max_subscriptions: PositiveInteger = 10_000
    max_identical_subscriptions: PositiveInteger = 4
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
    sbi_token_issuers: WordList[str] = []
    sbi_assertion_ca: Path | None = None
    af_token_keys: str | None = None
    af_token_issuers: WordList[str] = []
    read_rate_limit: PositiveNumber | None = None
    write_rate_limit: PositiveNumber | None = None
    rate_burst_time: PositiveNumber = 1
    smf_callback_networks: WordList[IPvAnyNetwork] = []
    af_callback_networks: WordList[IPvAnyNetwork] = []
    denied_callback_networks: WordList[IPvAnyNetwork] = []

    # Peers
    nrf_url: ApiRoot | None = None
    scp_url: ApiRoot | None = None
    plmns: WordList[Annotated[str, Field(pattern=r"^[0-9]{3}-[0-9]{2,3}$")]] = []
    peer_tokens: bool = False
    peer_timeout: PositiveNumber = 5
    peer_check_time: PositiveNumber = 60
    udr_url: ApiRoot | None = None
    udr_discovery: bool = False
    nwdaf_url: ApiRoot | None = None
    nwdaf_applications: WordList[str] = []
    nwdaf_min_confidence: Annotated[int, Field(ge=0, le=100)] = 80
    capif_url: ApiRoot | None = None
    capif_apf_id: str | None = None

    @model_validator(mode="after")
    def _check_required_together(self) -> Self:
        for name, required_name in _REQUIRED_TOGETHER:
            if getattr(self, name) and not getattr(self, required_name):
                raise ValueError(f"{_variable(name)} needs {_variable(required_name)}")
        return self

    @field_validator("admin_token")
    @classmethod
    def _check_token_fits_a_header(cls, token: SecretStr | None) -> SecretStr | None:
        if not token:
            return None
        text = token.get_secret_value().strip()  # One that was read from a file ends with a line break.
        if not text or not text.isascii() or not text.isprintable():
            raise ValueError("expected one line of ASCII")
        return SecretStr(text)

    @field_validator("bind")
    @classmethod
    def _check_address(cls, bind: str) -> str:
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
        """Let the environment win over the constructor's arguments, which are what the TOML file says."""
        return env_settings, init_settings

    @property
    def udr_subscriber_name(self) -> str | None:
        """The UDR's name among the subscribers, the SMFs and the UDR that we keep up to date; None without a UDR.

        The name contains PFDF_UDR_URL. So after that changes, the UDR is a new subscriber and is sent everything.
        """
        if self.udr_url:
            return f"UDR {self.udr_url}"
        if self.udr_discovery:
            return "UDR by discovery"
        return None

    def policy(self) -> Policy:
        """The part of the settings that decides what AFs may provision, in the form that the pure rules take."""
        default_limits = AfLimits(self.min_allowed_delay, self.max_applications, self.max_pfds)
        af_limits = {}
        af_confines = {}
        for af, af_settings in self.afs.items():
            own_limits = af_settings.model_dump(include=set(AfLimits._fields), exclude_none=True)
            af_limits[af] = default_limits._replace(**own_limits)
            if confines := af_settings.confines:
                af_confines[af] = confines
        vetting = Vetting(af_confines, self.refuse, self.claim_check_time)
        return Policy(
            objection=vetting.reason_to_refuse,
            objection_budget=vetting.budget,
            default_limits=default_limits,
            af_limits=af_limits,
            default_caching_time=self.caching_time,
            caching_times=self.caching_times,
            internal_ids=self.internal_ids,
            default_allowed_delay=self.default_allowed_delay,
        )


def load_settings() -> Settings:
    """Read the settings from the environment, and from the file that PFDF_CONFIG names.

    Raises SetupError, which names the setting at fault. It never repeats a value, since that may be secret.
    """
    path = os.environ.get("PFDF_CONFIG")
    from_file = _read_file(file_argument(path)) if path else {}
    if unknown_names := from_file.keys() - Settings.model_fields.keys():
        raise SetupError(f"{path}: there is no setting named {min(unknown_names)}")
    try:
        return Settings(**from_file)
    except SettingsError as error:
        name = str(error).split('"')[1]  # Its text is: error parsing value for field "name" from ...
        raise SetupError(f"{_variable(name)}: expected a JSON object") from error
    except ValidationError as error:
        raise SetupError(_describe_first_fault(error, path, from_file)) from None


def _variable(name: str) -> str:
    """The environment variable of a setting."""
    return f"PFDF_{name.upper()}"


def _describe_first_fault(error: ValidationError, path: str | None, from_file: dict[str, Any]) -> str:
    """What is wrong, after the place where it was set: a variable or the file, and then any keys within the value."""
    fault = error.errors()[0]
    reason = fault["msg"].removeprefix("Value error, ")
    if not fault["loc"]:
        return reason  # It is about several settings, and names them itself.
    name, *keys_within = map(str, fault["loc"])
    is_from_file = name in from_file and not os.environ.get(_variable(name))
    place = f"{path}: {name}" if is_from_file else _variable(name)
    return f"{'.'.join([place, *keys_within])}: {reason}"


def _read_file(path: Path) -> dict[str, Any]:
    """The settings in a TOML file, by name."""
    try:
        with open_input(path) as file:
            content = file.read()
        return tomllib.loads(content.decode(marked_encoding(content) or "utf-8"))
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1  # Unlike `content`, it lacks a UTF-8 byte order mark.
        raise SetupError(f"{path}, line {line}: not UTF-8; save the file in that encoding") from error
    except tomllib.TOMLDecodeError as error:
        raise SetupError(f"{path} is not valid TOML: {error}") from error
