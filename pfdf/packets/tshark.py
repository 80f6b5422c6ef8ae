"""A capture's IP packets, as tshark dissects them. Inside GTP-U, the inner packet is the one that counts."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import IO, NamedTuple

from pfdf.errors import SetupError

_SIZES = ("ip.len", "ipv6.plen", "ip.id", "ipv6.fraghdr.ident")
_PLACES: tuple[str, ...] = (
    "frame.protocols",
    "ip.src",
    "ip.dst",
    "ip.proto",
    "ipv6.src",
    "ipv6.dst",
    "ipv6.nxt",
    "tcp.flags",
)
_PLACES += ("ip.flags.mf", "ipv6.fraghdr.more", "ip.frag_offset", "ipv6.fraghdr.offset")
_TRANSPORTS = {"tcp": 6, "udp": 17, "dccp": 33, "sctp": 132}
_PLACES += tuple(f"{name}.{end}port" for name in _TRANSPORTS for end in ("src", "dst"))
_WITHOUT_PORTS = {"icmp": 1, "icmpv6": 58, "esp": 50, "gre": 47}
_SERVER_NAMES = ("tls.handshake.extensions_server_name", "dtls.handshake.extensions_server_name", "gquic.tag.sni")
_URLS = ("http.request.full_uri", "http2.request.full_uri")
_DNS = ("dns.count.answers", "dns.resp.type", "dns.a", "dns.aaaa", "dns.qry.name", "dns.cname")
_CERTIFICATES = "tls.handshake.certificate"
_TEXTS = (_CERTIFICATES, *_DNS, *_SERVER_NAMES, *_URLS)
_NO_TEXT, _AND = "\t" * len(_TEXTS) + "\n", "\x1f"
# tshark keeps something of every packet until it starts afresh. A handshake that spans that moment is lost.
_AFRESH = 200_000
_SPARED = ("tcp.analyze_sequence_numbers", "tcp.calculate_timestamps", "udp.calculate_timestamps")

End = tuple[str, int | None]
"""An address, and a port."""


class Heading(NamedTuple):
    source: End
    destination: End
    protocol: int
    opens: bool
    """It is a TCP SYN."""


class Texts(NamedTuple):
    server_names: list[str]
    urls: list[str]
    certificate: bytes
    """The first of a chain, in DER."""
    dns_names: list[str]
    """Of an answer: the name that was asked for, and then its aliases."""
    dns_addresses: list[str]


Packet = tuple[Heading, int, int, Texts | None]
"""With how many packets it came in, which is more than one for fragments, and their bytes."""


class _Layout(NamedTuple):
    heading: Heading
    is_v6: bool
    position: int
    """Of its IP header among those of the same version."""
    quotes: bool
    """Its names are not its server's: it is an ICMP error, or it looks for neighbours."""
    fragment: str
    """`piece`, or `whole` for the one that completes a packet, or empty."""


def command() -> list[str]:
    """It reads standard input."""
    if not (program := shutil.which("tshark")):
        raise SetupError("reading a capture needs tshark: install your system's package of that name")
    options = [word for name in _SPARED for word in ("-o", f"{name}:FALSE")]
    fields = [word for name in (*_SIZES, *_PLACES, *_TEXTS) for word in ("-e", name)]
    return [program, "-n", "-r", "-", "-M", str(_AFRESH), *options, "-T", "fields", "-E", f"aggregator={_AND}", *fields]


class Capture:
    def __init__(self, path: Path) -> None:
        self._path, self._command = path, command()
        try:
            self._file = path.open("rb")
        except OSError as error:
            raise SetupError(f"{path}: {error.strerror}") from error
        self.size = os.fstat(self._file.fileno()).st_size
        self.notes: list[str] = []
        self._frames = 0
        self._tunnels: set[tuple[object, ...]] = set()
        self._pieces: dict[tuple[object, ...], tuple[Heading, int, int]] = {}

    def packets(self, advance: Callable[[int], None] = lambda _: None) -> Iterator[Packet]:
        """Once only. `advance` is told of the file's bytes as they are read."""
        with self._file as file, tempfile.TemporaryDirectory() as home, tempfile.TemporaryFile() as errors:
            environment = os.environ | {"WIRESHARK_CONFIG_DIR": home}  # The user's preferences must not matter.
            with subprocess.Popen(
                self._command, stdin=file, stdout=subprocess.PIPE, stderr=errors, env=environment, errors="replace"
            ) as process:
                assert process.stdout
                try:
                    yield from self._read(process.stdout, file, advance)
                except BaseException:
                    process.kill()
                    raise
            # Fragments are left over if one is missing, or if only the start of each was captured.
            yield from ((*rest, None) for key, rest in self._pieces.items() if key[:2] not in self._tunnels)
            errors.seek(0)
            if process.returncode:
                self._explain(errors.read().decode(errors="replace"))

    def _read(self, output: IO[str], file: IO[bytes], advance: Callable[[int], None]) -> Iterator[Packet]:
        done = 0
        while lines := output.readlines(1 << 18):
            self._frames += len(lines)
            for line in lines:
                try:
                    yield from self._parse(line)
                except (ValueError, IndexError):  # Its IP header is damaged, or was not captured.
                    self.notes[:1] = ["some packets are too damaged to be counted"]
            if file.seekable():
                advance(-done + (done := os.lseek(file.fileno(), 0, os.SEEK_CUR)))  # We share the position with tshark.

    def _parse(self, line: str) -> list[Packet]:
        *sizes, rest = line.split("\t", len(_SIZES))
        if rest.endswith(_NO_TEXT):
            places, texts = rest[: -len(_NO_TEXT)], None
        else:
            *words, texts = rest.rstrip("\n").split("\t", len(_PLACES))
            places = "\t".join(words)
        if not (layouts := _layouts(places)):
            return []
        count = size = 0
        for layout in layouts:  # The fragments of a tunnel's packet count for nothing once we see what is in it.
            count, size = 1, int(sizes[layout.is_v6].split(_AND)[layout.position]) + 40 * layout.is_v6
            if layout.fragment:
                idents = sizes[2 + layout.is_v6].split(_AND)
                key = layout.heading.source[0], layout.heading.destination[0], idents[: layout.position + 1][-1]
                _, more, bytes_ = self._pieces.pop(key, (None, 0, 0))
                count, size = count + more, size + bytes_
                if layout.fragment == "piece":
                    self._pieces[key] = layout.heading, count, size
                    return []
                if layout is not layouts[-1]:
                    self._tunnels.add(key[:2])
        return [(layout.heading, count, size, _texts(texts) if texts and not layout.quotes else None)]

    def _explain(self, said: str) -> None:
        reason = " ".join(said.rpartition("tshark:")[2].split())[:200].replace('The file "-"', "it")
        reason = reason.replace("The standard input", "it") or "tshark ended without a word"
        if "cut short" in said:
            self.notes.append(f"{self._path} is cut off: this is the result for its first {self._frames:,} packets")
        elif self._frames and "damaged" in said:
            self.notes.append(f"{self._path} is damaged: this is the result for its first {self._frames:,} packets")
        else:
            raise SetupError(f"{self._path}: {reason}")


@lru_cache(maxsize=1 << 16)
def _layouts(places: str) -> list[_Layout]:
    """Of the frame's first IP packet, and then of the one in its GTP-U, if there is one."""
    fields = {name: text.split(_AND) for name, text in zip(_PLACES, places.split("\t"), strict=True)}
    layers = fields["frame.protocols"][0].split(":")
    starts = [at for at, name in enumerate(layers) if name in ("ip", "ipv6")]
    inner = [at for at in starts[1:2] if layers[at - 1] == "gtp" and not {"icmp", "icmpv6"} & set(layers[:at])]
    return [_layout(fields, layers, at) for at in starts[:1] + inner]


def _layout(fields: dict[str, list[str]], layers: list[str], at: int) -> _Layout:
    def field(name: str, layer: int) -> str:
        return fields[name][layers[:layer].count(layers[layer])]

    ip, above = layers[at], at + 1
    while above < len(layers) and (layers[above].startswith("ipv6.") or layers[above] == "ah"):
        above += 1
    upper = layers[above] if above < len(layers) else ""
    protocol = (_TRANSPORTS | _WITHOUT_PORTS).get(upper) or int(field("ip.proto" if ip == "ip" else "ipv6.nxt", at))
    ports: list[int | None] = [None, None]
    if upper in _TRANSPORTS and len(fields[f"{upper}.dstport"]) > layers[:above].count(upper):
        ports = [int(text) if (text := field(f"{upper}.{end}port", above)) else None for end in ("src", "dst")]
    if ip == "ip":
        marks = [field("ip.flags.mf", at), field("ip.frag_offset", at)]
    else:
        headers = [layer for layer in range(at, above) if layers[layer] == "ipv6.fraghdr"]
        marks = [field(f"ipv6.fraghdr.{name}", layer) for layer in headers for name in ("more", "offset")]
    is_fragment = any(mark not in ("0", "False", "") for mark in marks)
    opens = upper == "tcp" and int(fields["tcp.flags"][0] or "0", 16) & 0x12 == 0x02
    source, destination = (field(f"{ip}.{end}", at) for end in ("src", "dst"))
    if not (source and destination):
        raise ValueError("it has no addresses")
    return _Layout(
        Heading((source, ports[0]), (destination, ports[1]), protocol, opens),
        ip == "ipv6",
        layers[:at].count(ip),
        upper in ("icmp", "icmpv6") or "mdns" in layers or "llmnr" in layers or "ssdp" in layers,
        "" if not is_fragment else "piece" if upper in ("data", "") else "whole",
    )


def _texts(text: str) -> Texts:
    fields = {name: each.split(_AND) if each else [] for name, each in zip(_TEXTS, text.split("\t"), strict=False)}
    counts, types, v4, v6, asked, aliases = (fields.get(name, []) for name in _DNS)
    answers = types[: int(counts[0])] if len(counts) == len(asked) == 1 else []  # What follows them is only advice.
    return Texts(
        [each for name in _SERVER_NAMES for each in fields.get(name, ())],
        [each for name in _URLS for each in fields.get(name, ())],
        bytes.fromhex("".join(fields[_CERTIFICATES][:1]).replace(":", "")),
        asked + aliases[: answers.count("5")],
        v4[: answers.count("1")] + v6[: answers.count("28")],
    )
