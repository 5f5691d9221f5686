"""The commands that reach a host, and what it means when they fail."""

import os
import shlex
import shutil
import sys
from pathlib import PurePosixPath

from rapnet.errors import InputError
from rapnet.launcher.talk import REMOTE_WORKDIR
from rapnet.scenario.hosts import Host
from rapnet.version import __version__

# -P keeps the working folder off the module path, where a stray file could shadow a library.
_AGENT = ["-P", "-m", "rapnet.launcher.agent"]
_OPTIONS = [
    "BatchMode=yes",  # a password prompt would only hang
    "ConnectTimeout=15",
    "ServerAliveInterval=5",
    "ServerAliveCountMax=6",
]


def venv_of(host: Host) -> str:
    return str(PurePosixPath(host.workdir or REMOTE_WORKDIR, f"venv-{__version__}"))


def agent_command(host: Host, installed: bool) -> list[str]:
    if host.local:
        return [sys.executable, *_AGENT]
    own, given = _word(f"{venv_of(host)}/bin/python"), _word(host.python or "python3")
    agent = shlex.join(_AGENT)
    script = f"exec {given} {agent}"
    if installed or host.python is None:
        script = f"if [ -x {own} ]; then exec {own} {agent}; else {script}; fi"
    return _over_ssh(host, script)


def agent_environment(host: Host) -> dict[str, str] | None:
    """A local agent must import the very rapnet and plugins that this process has."""
    paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)  # noqa: PTH100
    return os.environ | {"PYTHONPATH": paths} if host.local else None


def python_command(host: Host, *arguments: str) -> list[str]:
    return _over_ssh(host, f"exec {_word(host.python or 'python3')} {shlex.join(arguments)}")


def _over_ssh(host: Host, script: str) -> list[str]:
    if shutil.which("ssh") is None:
        raise InputError("--hosts needs the OpenSSH client, and there is no ssh on the PATH")
    config = ["-F", host.ssh_config] if host.ssh_config else []
    options = [word for option in _OPTIONS for word in ("-o", option)]
    # The login shell splits the command again, and may not be sh.
    return ["ssh", "-T", *config, *options, "--", host.name, shlex.join(["sh", "-c", script])]


def _word(path: str) -> str:
    """A path as one shell word that no command can take for an option."""
    if path.startswith("~/"):
        return '"$HOME"/' + shlex.quote(path[2:])
    return shlex.quote(f"./{path}" if path.startswith("-") else path)


def explain(host: Host, code: int | None, complaint: str) -> str:
    """Why a command on a host ended without doing its job."""
    last = complaint.strip().rpartition("\n")[2].strip()
    python = host.python or "python3"
    if code is None:
        return "it did not answer in time"
    if host.local:
        return f"the agent ended with code {code}: {last}"
    if code == 255:
        return f"ssh cannot reach it: {last}"
    if code in (126, 127):
        return f"it has no interpreter {python!r}; set python in the host file"
    if "Unknown option: -P" in complaint:
        return f"its {python!r} is older than 3.11; set python in the host file"
    if "No module named" in last:
        return f"its {python!r} lacks rapnet or a library ({last}); add --install"
    return f"the command ended with code {code}: {last}"
