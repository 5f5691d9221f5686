"""Turning a user's file into text, whichever program saved it."""

import codecs
import re
from pathlib import Path

from rapnet import limits
from rapnet.errors import InputError

_MARKS = [  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# Western words have an accent here and there. A run of them means another script's code page.
_OTHER_SCRIPT = re.compile(rb"^[^#\n]*[\x80-\xff]{3}", re.MULTILINE)
_NAME_THE_ENCODING = "save it as UTF-8, or name its code page, as in --encoding cp1251"


def read_text(path: Path, encoding: str | None, notices: list[str]) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if len(raw) > limits.FILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {limits.FILE_BYTES >> 20} MiB")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a workbook or an archive; save the sheet as CSV")
    chosen = _evident_encoding(raw) or encoding
    if chosen is None:
        _check_not_mixed(raw, path)
        if _OTHER_SCRIPT.search(raw):
            raise InputError(f"{path}: not UTF-8, and its script is unclear; {_NAME_THE_ENCODING}")
        chosen = "cp1252"
        notices.append(
            f"{path} is not UTF-8 and was read as Windows-1252. "
            f"If names look wrong, {_NAME_THE_ENCODING}."
        )
    try:
        text = raw.decode(chosen)
    except LookupError as error:
        raise InputError(f"--encoding: {chosen!r} is not a known text encoding") from error
    except UnicodeError as error:
        raise InputError(f"{path}: not valid {chosen} text; {_NAME_THE_ENCODING}") from error
    # A trailing Ctrl-Z is how DOS programs end a file.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _check_not_mixed(raw: bytes, path: Path) -> None:
    """UTF-8 with a stray byte would turn into other names if it were read as a code page."""
    text = raw.decode(errors="replace")
    data = re.sub("#.*", "", text)  # in a comment, a code page may pass for UTF-8 and do no harm
    stray = data.count("\ufffd")
    if sum(not character.isascii() for character in data) >= max(1, 2 * stray):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(f"{path}: line {line} is not UTF-8 like the rest; {_NAME_THE_ENCODING}")


def _evident_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:4096:2].count(0), raw[1:4096:2].count(0)
    if max(even, odd) > min(len(raw), 4096) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        raw.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"
