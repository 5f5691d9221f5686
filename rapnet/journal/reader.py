"""Reading logs a line at a time, so that memory does not grow with their length."""

import gzip
import io
import os
import zlib
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec

from rapnet import limits
from rapnet.errors import InputError
from rapnet.journal.folder import latest_run, log_files
from rapnet.journal.format import LOG_FORMAT, Header, Record, migrated
from rapnet.plugins import Plugins
from rapnet.protocol.config import NodeConfig
from rapnet.protocol.messages import AnyMessage, Flag, Message
from rapnet.protocol.wire import DECODE_ERRORS
from rapnet.scenario.settings import Settings

T = TypeVar("T")
RunPath = str | os.PathLike[str]

_SMALL_BYTES = 2**16

_read_record = msgspec.json.Decoder(Record).decode
_read_message = msgspec.json.Decoder(AnyMessage).decode


class _Format(msgspec.Struct):
    format: int


class Line(NamedTuple):
    record: Record
    raw: bytes
    log: "Log"
    number: int

    def message(self) -> Message:
        try:
            message: Message = _read_message(self.record.msg)
            if isinstance(message, Flag) and self.log.header.format < LOG_FORMAT:
                logged = msgspec.json.decode(self.record.msg)["settings"]
                message.settings = msgspec.convert(migrated(logged), Settings)
        except DECODE_ERRORS as error:
            raise self.log.damage(self.number, error) from error
        return message

    def read(self, kind: type[T]) -> T:
        try:
            return msgspec.json.decode(self.raw, type=kind)
        except DECODE_ERRORS as error:
            raise self.log.damage(self.number, error) from error

    def details(self) -> dict[str, Any]:
        """The fields that not every line has."""
        fields = self.read(dict[str, Any])
        return {key: value for key, value in fields.items() if key not in Record.__struct_fields__}


class EmptyLogError(InputError):
    """The process died before it had written its header."""


class Log:
    def __init__(self, path: Path, plugins: Plugins = ()) -> None:
        self.path, self._plugins = path, plugins
        self.torn = False  # known once the file has been read to its end
        self._offset = self._number = 0
        first = next(self._raw_lines(), b"")
        if not first or self.torn:
            raise EmptyLogError(f"{path} ends before its header does")
        try:
            version = msgspec.json.decode(first, type=_Format).format
            if not 1 <= version <= LOG_FORMAT:
                raise InputError(
                    f"{path} has log format {version}, and this rapnet reads up to {LOG_FORMAT}; "
                    "upgrade rapnet"
                )
            self.header = msgspec.json.decode(first, type=Header)
        except DECODE_ERRORS as error:
            raise InputError(f"{path} does not begin with a rapnet header: {error}") from error
        self._start = self._offset

    @cached_property
    def config(self) -> NodeConfig:
        scenario = self.header.config.get("scenario")
        if isinstance(scenario, dict) and isinstance(scenario.get("protocol"), dict):
            scenario["protocol"] = migrated(scenario["protocol"])
        return NodeConfig.from_json(self.header.config, str(self.path), self._plugins)

    @cached_property
    def ue_names(self) -> frozenset[str]:
        return frozenset(self.config.scenario.names)

    @cached_property
    def origin(self) -> float:
        """The wall time at which the node's `t` was 0."""
        first = next(Log(self.path).lines(), None)
        return first.record.wall - first.record.t if first else self.header.wall

    @property
    def role(self) -> str:
        return str(self.header.config.get("role"))

    def lines(self, *, resume: bool = False) -> Iterator[Line]:
        """Every line after the header or, to follow a live run, those added since last time."""
        if not resume:
            self._offset, self._number = self._start, 1
        for raw in self._raw_lines():
            if not raw.isspace():
                try:
                    record = _read_record(raw)
                except DECODE_ERRORS as error:
                    raise self.damage(self._number, error) from error
                yield Line(record, raw, self, self._number)

    def _raw_lines(self) -> Iterator[bytes]:
        self.torn = False
        try:
            for raw in self._read_on():
                if len(raw) > limits.LOG_LINE_BYTES:
                    limit = f"longer than the limit of {limits.LOG_LINE_BYTES >> 20} MiB"
                    raise self.damage(self._number + 1, limit)
                if not raw.endswith(b"\n") and not _is_json(raw):
                    self.torn = True
                    return
                self._offset, self._number = self._offset + len(raw), self._number + 1
                yield raw
        except (OSError, EOFError, zlib.error) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"{self.path}: cannot be read: {reason}") from error

    def _read_on(self) -> Iterator[bytes]:
        """A run can have more logs than a process may open, so a small one is read at once."""
        with self.path.open("rb") as stored:
            is_small = os.fstat(stored.fileno()).st_size <= _SMALL_BYTES
            file: Any = io.BytesIO(stored.read()) if is_small else stored
            if is_small:
                stored.close()
            if self.path.suffix == ".gz":
                file = gzip.GzipFile(fileobj=file)
            file.seek(self._offset)
            yield from iter(partial(file.readline, limits.LOG_LINE_BYTES + 1), b"")

    def damage(self, number: int, cause: object) -> InputError:
        return InputError(f"{self.path}: line {number} is damaged: {cause}")


def _is_json(raw: bytes) -> bool:
    try:
        msgspec.json.decode(raw, type=msgspec.Raw)
    except DECODE_ERRORS:
        return False
    return True


class Run(NamedTuple):
    path: Path
    logs: list[Log]  # the eNodeB's first, and a node's incarnations in order
    warnings: list[str]

    @property
    def has_enodeb(self) -> bool:
        return self.logs[0].role == "enodeb"


def open_run(paths: Iterable[RunPath], log_dir: RunPath = "logs", plugins: Plugins = ()) -> Run:
    """Open run folders and single files as one run. With no path, open the latest run."""
    places = [Path(path) for path in paths] or [latest_run(Path(log_dir))]
    files = []
    for index, place in enumerate(places):
        if not place.exists() and Path(log_dir, place).exists():  # a run's name alone
            place = places[index] = Path(log_dir, place)
        if not place.exists():
            raise InputError(f"{place}: no such run folder or log file")
        if place.is_dir() and not log_files(place):  # a directory of runs
            place = places[index] = latest_run(place)
        files += log_files(place) if place.is_dir() else [place]
    logs, warnings = [], []
    for file in dict.fromkeys(files):
        try:
            logs.append(Log(file, plugins))
        except EmptyLogError as error:
            warnings.append(str(error))
    if not logs:
        raise InputError("; ".join(warnings))
    logs.sort(key=lambda log: (log.role != "enodeb", log.header.node, log.header.wall))
    return Run(places[0], logs, warnings)
