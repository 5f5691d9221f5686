"""The one address that users give."""

import ipaddress
import re
import socket
from typing import NamedTuple, Self

from rapnet.errors import InputError

EVERY_INTERFACE = "*"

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
        """With a numeric host."""
        if self.host == EVERY_INTERFACE:
            return Address("0.0.0.0", self.port)
        try:
            return Address(look_up(self.host)[0], self.port)
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot resolve the host {self.host!r}: {error}") from error

    def for_listening(self) -> "Address":
        """What to bind so that others reach this machine at this address.

        That is every interface, since a name or a NAT address can mean something else here.
        """
        if self.host in ("127.0.0.1", "::1", "localhost"):
            return self
        return Address(EVERY_INTERFACE, self.port)

    def from_this_machine(self) -> "Address":
        """Where a process on the same machine reaches a socket that is bound to this address."""
        return self._replace(host="127.0.0.1") if self.host == EVERY_INTERFACE else self

    @property
    def is_numeric(self) -> bool:
        return _is_numeric(self.host)

    @property
    def is_own(self) -> bool:
        """Whether this numeric host is one of this machine's."""
        try:
            with socket.socket(self.family) as probe:
                probe.bind((self.host, 0))
        except OSError:
            return False
        return True

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if self.is_ipv6 else socket.AF_INET

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.resolved().host).is_loopback

    def __str__(self) -> str:
        return f"tcp://{f'[{self.host}]' if self.is_ipv6 else self.host}:{self.port}"


def look_up(host: str) -> list[str]:
    """A host's numeric addresses. Both ends put IPv4 first, so that they agree on a name."""
    if _is_numeric(host):
        return [str(ipaddress.ip_address(host))]
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    found.sort(key=lambda entry: entry[0] != socket.AF_INET)
    return list(dict.fromkeys(str(entry[4][0]) for entry in found))


def _is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
