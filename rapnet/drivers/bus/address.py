"""The one address that users give."""

import ipaddress
import re
import socket
from typing import NamedTuple, Self

from rapnet.errors import InputError

_FORM = re.compile(
    r"(?:tcp://)?(?:\[(?P<six>[^\]]+)\]|(?P<host>[^:/\[\]\s]+)):(?P<port>\d{1,5}|\*)"
)


class Address(NamedTuple):
    host: str
    port: int  # 0 lets the system choose

    @classmethod
    def parse(cls, text: str) -> Self:
        found = _FORM.fullmatch(text.strip())
        port = int(found["port"].replace("*", "0")) if found else -1
        if not (found and 0 <= port <= 65535):
            raise InputError(
                f"{text!r} is not an address; write tcp://HOST:PORT, "
                "with an IPv6 host in square brackets and a port up to 65535"
            )
        return cls(found["six"] or found["host"], port)

    def resolved(self) -> "Address":
        """With a numeric host. Both ends prefer IPv4, so that they agree on a name."""
        if self.host == "*":
            return Address("0.0.0.0", self.port)
        try:
            return Address(str(ipaddress.ip_address(self.host)), self.port)
        except ValueError:
            pass
        try:
            found = socket.getaddrinfo(self.host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot resolve the host {self.host!r}: {error}") from error
        best = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return Address(str(best[4][0]), self.port)

    def for_listening(self) -> "Address":
        """What to bind so that others reach this machine at this address.

        That is every interface, since a name or a NAT address can mean something else here.
        """
        if self.host in ("127.0.0.1", "::1", "localhost"):
            return self
        try:
            return Address("::" if self.resolved().is_ipv6 else "0.0.0.0", self.port)
        except InputError:  # a name that only the others know
            return Address("0.0.0.0", self.port)

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.resolved().host).is_loopback

    def __str__(self) -> str:
        return f"tcp://{f'[{self.host}]' if self.is_ipv6 else self.host}:{self.port}"
