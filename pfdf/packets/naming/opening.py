"""Reads the first packets of one connection, and gathers the names in them."""

from pfdf.packets.naming.findings import End, Evidence, Findings
from pfdf.packets.naming.packet import SYN, TCP, Packet
from pfdf.packets.naming.tcp import TcpSide
from pfdf.packets.naming.udp import UdpSide

_HTTP_PORT = 80
_MAX_PACKETS = 64  # A handshake with STARTTLS and a long certificate takes about 30, with the acknowledgements.
_MAX_HTTP_PACKETS = 20_000  # A further request may follow a download. This many packets carry about 20 MB.


class Opening:
    """Reads the first packets of one TCP or UDP connection, in both directions and in any order."""

    __slots__ = ("_findings", "_packet_count", "_sides", "evidence", "is_complete")

    def __init__(self) -> None:
        self._findings = Findings()
        self._sides: dict[End, TcpSide | UdpSide] = {}
        self._packet_count = 0
        self.evidence: Evidence = self._findings.evidence
        """It grows as names are found."""
        self.is_complete = False
        """No later packet can add a name, so `read` need not be called again."""

    @property
    def client(self) -> End | None:
        """The address and port of the end that sent a SYN, a hello or a request, or was sent the answer to one."""
        return self._findings.client

    @property
    def awaits_client_name(self) -> bool:
        """Whether the client has stated no name so far, and may yet do so."""
        return not (self.is_complete or self._findings.client_is_done or self._findings.has_request)

    def read(self, packet: Packet) -> None:
        """Take the connection's next packet, SYNs included. This never raises, whatever the packet holds."""
        if self.is_complete:
            return
        findings = self._findings
        self._packet_count += 1
        if packet.payload or packet.tcp_flags & SYN:
            self._side_of(packet).read(packet)
        if (findings.client_is_done and findings.server_is_done) or self._has_read_enough(packet):
            self.is_complete = True
            self._sides.clear()

    def _has_read_enough(self, packet: Packet) -> bool:
        if self._packet_count < _MAX_PACKETS:
            return False
        # A capture may begin in the middle of a download, where only the port shows that requests may follow.
        may_be_http = packet.protocol == TCP and _HTTP_PORT in (packet.source_port, packet.destination_port)
        if self._findings.carries_http or (may_be_http and self.client is None):
            return self._packet_count >= _MAX_HTTP_PACKETS
        return True

    def _side_of(self, packet: Packet) -> TcpSide | UdpSide:
        sender = (packet.source, packet.source_port)
        if sender not in self._sides:
            if packet.protocol == TCP:
                self._sides[sender] = TcpSide(self._findings, sender, (packet.destination, packet.destination_port))
            else:
                self._sides[sender] = UdpSide(self._findings, sender)
        return self._sides[sender]
