"""Verifies the certificate of a server that a Cluster or the Sentinels point to.

They give its IP address as a rule, while certificates often have only names. So pfdf connects to that address, and
takes a certificate that is valid for any one of these:

- the address itself;
- the hostname that the Cluster announces for that node, which it can do from Redis 7.0 on;
- a host in our URL.

Each of them comes from the operator or from a server that has been verified, and none from the DNS. The TLS library
checks one name in a handshake, so they are tried in turn. Nothing is sent before a handshake has succeeded.
"""

import socket
import ssl
from collections.abc import Mapping, Sequence
from typing import Any

import redis
import redis.asyncio

from pfdf.store.connection.url import StoreAddress

_NAME_MISMATCH_CODES = (62, 64)  # OpenSSL's X509_V_ERR_HOSTNAME_MISMATCH and X509_V_ERR_IP_ADDRESS_MISMATCH


class TlsNames:
    """The names that each server's certificate may have. `seeds` are the addresses in the URL. Threads share it."""

    def __init__(self, seeds: Sequence[StoreAddress]) -> None:
        self._seeds = seeds
        self._announced: dict[StoreAddress, str] = {}
        self._last_verified: dict[StoreAddress, str] = {}

    def note_announced(self, address: StoreAddress, hostname: str) -> None:
        """Note the hostname that the Cluster gives for a node, or "" if it gives none."""
        self._announced[address] = hostname

    def note_verified(self, address: StoreAddress, name: str) -> None:
        """Have this name tried first from now on, so that a connection usually takes one handshake."""
        self._last_verified[address] = name

    def candidates(self, address: StoreAddress) -> list[str]:
        """The names to try, in order. A server that the URL names cannot pass for another one in the URL."""
        names = [address.host]
        if hostname := self._announced.get(address):
            names.insert(0, hostname)
        if address not in self._seeds:
            names += [seed.host for seed in self._seeds]
        last_verified = self._last_verified.get(address)
        if last_verified in names:
            names.insert(0, last_verified)
        return list(dict.fromkeys(names))


class TlsConnection(redis.SSLConnection):
    """A blocking TLS connection that takes a certificate for any of its server's `tls_names`."""

    def __init__(self, tls_names: TlsNames, **options: Any) -> None:
        super().__init__(**options)
        self._tls_names = tls_names
        self._address = StoreAddress(self.host, self.port)
        self._expected_name = self.host

    def _connect(self) -> Any:
        names = self._tls_names.candidates(self._address)
        for name in names:
            self._expected_name = name
            try:
                connected_socket = super()._connect()  # type: ignore[no-untyped-call]
            except ssl.SSLCertVerificationError as error:
                if error.verify_code not in _NAME_MISMATCH_CODES:
                    raise
            else:
                self._tls_names.note_verified(self._address, name)
                return connected_socket
        raise _mismatch_error(self._address, names)

    def _wrap_socket_with_ssl(self, sock: socket.socket) -> Any:
        self.host = self._expected_name  # redis-py verifies `host`, and has no option for another name.
        try:
            return super()._wrap_socket_with_ssl(sock)  # type: ignore[no-untyped-call]
        finally:
            self.host = self._address.host


class AsyncTlsConnection(redis.asyncio.SSLConnection):
    """The same as `TlsConnection`, for the event loop."""

    def __init__(self, tls_names: TlsNames, **options: Any) -> None:
        super().__init__(**options)
        self._tls_names = tls_names
        self._address = StoreAddress(self.host, self.port)
        self._expected_name = self.host

    async def _connect(self) -> None:
        names = self._tls_names.candidates(self._address)
        for name in names:
            self._expected_name = name
            try:
                await super()._connect()  # type: ignore[no-untyped-call]
            except ssl.SSLCertVerificationError as error:
                if error.verify_code not in _NAME_MISMATCH_CODES:
                    raise
            else:
                self._tls_names.note_verified(self._address, name)
                return
        raise _mismatch_error(self._address, names)

    def _connection_arguments(self) -> Mapping[str, Any]:
        return {**super()._connection_arguments(), "server_hostname": self._expected_name}


def _mismatch_error(address: StoreAddress, names: Sequence[str]) -> redis.ConnectionError:
    return redis.ConnectionError(
        f"the certificate of {address.host}:{address.port} has another name: put that in PFDF_REDIS_URL, or have the "
        f"servers announce their hostnames. It is not valid for {', '.join(names)}"
    )
