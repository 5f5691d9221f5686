"""Finding the utility shapes and pricing rules that other packages provide.

Only installed entry points are loaded, never a module path: these names arrive in logs and over
the network, and must not be able to choose what gets imported.
"""

from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, TypeVar

from rapnet.errors import InputError, suggest

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

T = TypeVar("T")


@cache
def _installed(group: str) -> dict[str, "EntryPoint"]:
    from importlib.metadata import entry_points  # slow to import, and most runs need no plugin

    return {point.name.lower(): point for point in entry_points(group=group)}


def find(group: str, name: str, base: type[T], builtin: Mapping[str, type[T]]) -> type[T]:
    if name in builtin:
        return builtin[name]
    installed = _installed(group)
    if name not in installed:
        raise InputError(
            f"no {base.__name__.lower()} named {name!r} is built in or installed; "
            + suggest(name, [*builtin, *installed])
        )
    try:
        found = installed[name].load()
    except Exception as error:
        raise InputError(f"the plugin {name!r} failed to load: {error!r}") from error
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"the plugin {name!r} must be a subclass of rapnet.{base.__name__}")
    return found
