"""Packing the running code, which may have come from a wheel or git and have no source tree."""

import csv
import io
import re
import tomllib
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib import metadata
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from rapnet.errors import InputError
from rapnet.journal.fingerprint import PACKAGE, RAPNET, entry_point, files_under, plugin_files
from rapnet.version import __version__

_DISTRIBUTION = "rapnet-emulator"


class Bundle(NamedTuple):
    archive: bytes  # a zip file of what goes into site-packages; the same for the same code
    requirements: list[str]  # the libraries that it needs, as pip takes them


def bundle(parts: Iterable[str]) -> Bundle:
    """Pack rapnet, and the plugins among these parts of a fingerprint."""
    distributions: dict[str, metadata.Distribution] = {}
    files = _package(_DISTRIBUTION, __version__, dict(files_under(PACKAGE, RAPNET)), [])
    plugins: dict[str, list[metadata.EntryPoint]] = {}
    for part in parts:
        if part != RAPNET and (point := entry_point(part)) and point.dist:
            name = _canonical(point.dist.name)
            distributions[name] = point.dist
            plugins.setdefault(name, []).append(point)
    for name, points in plugins.items():
        paths = {n: path for point in points for n, path in plugin_files(point).items()}
        files |= _package(name, distributions[name].version, paths, points)
    declared = [_own_requirements(), *(x.requires or [] for x in distributions.values())]
    requirements = {
        requirement
        for requirement in chain(*declared)
        if _canonical(requirement) not in (_DISTRIBUTION, *distributions)
        and not re.search(r"\bextra\s*==", requirement)
    }
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for name in sorted(files):
            packed.writestr(zipfile.ZipInfo(name), files[name], zipfile.ZIP_DEFLATED)
    return Bundle(archive.getvalue(), sorted(requirements))


def _own_requirements() -> list[str]:
    """A checkout's own list comes first, as it may have changed since pip last saw it."""
    with suppress(OSError, ValueError, KeyError):
        project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text("utf-8"))["project"]
        if project["name"] == _DISTRIBUTION:
            return list(project["dependencies"])
    try:
        return metadata.requires(_DISTRIBUTION) or []
    except metadata.PackageNotFoundError:
        raise InputError("--install needs rapnet itself to be installed here, by pip") from None


def _package(
    name: str, version: str, paths: Mapping[str, str], points: list[metadata.EntryPoint]
) -> dict[str, bytes]:
    """The files, with as much metadata as it takes to find their entry points."""
    record = io.StringIO()
    csv.writer(record).writerows((path, "", "") for path in sorted(paths))
    info = {
        "METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n",
        "entry_points.txt": "".join(f"[{x.group}]\n{x.name} = {x.value}\n" for x in points),
        "RECORD": record.getvalue(),
    }
    folder = f"{name.replace('-', '_')}-{version}.dist-info"
    files = {relative: Path(path).read_bytes() for relative, path in paths.items()}
    return files | {f"{folder}/{file}": text.encode() for file, text in info.items()}


def _canonical(requirement: str) -> str:
    """The name of a distribution, or the one that a requirement begins with, as pip compares it."""
    return re.sub(r"[-_.]+", "-", re.split(r"[^\w.-]", requirement)[0]).lower()
