"""A message as bytes: a msgpack map, then its CRC-32.

Without the checksum most damage to a float would still decode, and pass for a bid.
"""

from zlib import crc32

import msgspec

from rapnet.protocol.messages import WIRE_VERSION, AnyMessage, Message


class MalformedError(Exception):
    """A peer's bytes are not a message. Never a reason to stop."""


class _Versioned(msgspec.Struct):
    v: int = WIRE_VERSION


_pack = msgspec.msgpack.Encoder().encode
_unpack = msgspec.msgpack.Decoder(AnyMessage).decode
DECODE_ERRORS = (msgspec.DecodeError, UnicodeError, RecursionError)


def encode(message: Message) -> bytes:
    body = _pack(message)
    return body + crc32(body).to_bytes(4)


def decode(frame: bytes) -> Message:
    body = frame[:-4]
    if not body or crc32(body).to_bytes(4) != frame[-4:]:
        raise MalformedError("the checksum does not match")
    try:
        message: Message = _unpack(body)
    except DECODE_ERRORS as error:
        raise MalformedError(_other_version(body) or str(error)[:200]) from error
    if message.v != WIRE_VERSION:
        raise MalformedError(_other_version(body))
    return message


def _other_version(body: bytes) -> str:
    try:
        version = msgspec.msgpack.decode(body, type=_Versioned).v
    except DECODE_ERRORS:
        return ""
    if version == WIRE_VERSION:
        return ""
    return f"the peer speaks wire version {version}, and this rapnet version {WIRE_VERSION}"


def topic(node: str) -> bytes:
    """Terminated, because a subscription matches every topic that it is a prefix of."""
    return node.encode() + b"\0"
