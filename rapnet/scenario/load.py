"""Getting a scenario from a file, a built-in's name or a dictionary."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from msgspec import structs

from rapnet.errors import InputError, suggest
from rapnet.scenario import syntax
from rapnet.scenario.document import from_document, override, to_document
from rapnet.scenario.fields import Problems
from rapnet.scenario.spec import Scenario
from rapnet.scenario.spreadsheet import parse_csv
from rapnet.scenario.text import read_text

Source = str | os.PathLike[str] | Mapping[str, Any] | Scenario

BUILTIN = Path(__file__).with_name("builtin")
TEMPLATE = Path(__file__).with_name("template.toml")


def builtin_names() -> list[str]:
    return sorted(path.stem for path in BUILTIN.glob("*.toml"))


def load_scenario(
    source: Source,
    changes: Mapping[str, Any],
    faults: Iterable[object] = (),
    encoding: str | None = None,
    *,
    whole: bool = True,
) -> Scenario:
    """Read and check a scenario, after `document.override` has applied changes and faults."""
    notices: list[str] = []
    origin = source.source if isinstance(source, Scenario) else None
    raw: object
    if isinstance(source, Scenario | Mapping):
        problems = Problems("scenario")
        raw = to_document(source) if isinstance(source, Scenario) else source
    else:
        origin = os.fspath(source)
        problems = Problems(origin)
        raw = _read(origin, encoding, changes.get("capacity"), notices, problems)
    scenario = from_document(override(raw, changes, faults, problems), problems, whole=whole)
    return structs.replace(scenario, notices=(*notices, *scenario.notices), source=origin)


def _read(
    name: str, encoding: str | None, capacity: object, notices: list[str], problems: Problems
) -> object:
    path = Path(name)
    if name.lower() in builtin_names() and not os.path.isfile(name):  # noqa: PTH113
        path = BUILTIN / f"{name.lower()}.toml"
    elif not os.path.exists(name):  # noqa: PTH110 (Path.exists raises on an overlong name)
        raise InputError(
            f"{name}: no such file, and no built-in scenario of that name; "
            + suggest(name, builtin_names())
        )
    text = read_text(path, encoding, notices)
    suffix = path.suffix.lower()
    if suffix in (".csv", ".tsv") or (suffix == ".txt" and "[" not in text):
        document = parse_csv(text, name, problems, notices)
        if capacity is None:
            problems.add("capacity", "a CSV scenario has none; add --capacity R")
        return document | {"capacity": 1}  # a stand-in, so that the other checks can go on
    return syntax.parse(text, name, as_json=suffix == ".json" or text.lstrip().startswith("{"))
