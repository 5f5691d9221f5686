"""Installing this very rapnet on a host, in a virtual environment of its own."""

import base64
import hashlib
import io
import subprocess
import zipfile
from importlib import metadata
from pathlib import Path

from rapnet.launcher import ssh
from rapnet.scenario.hosts import Host
from rapnet.version import __version__

_DISTRIBUTION = "rapnet-emulator"
_STEM = f"rapnet_emulator-{__version__}"
_TIMEOUT = 900

# Runs on the host's own Python, with the wheel on standard input. The second install replaces
# an earlier build that has the same version number.
_BOOTSTRAP = """
import os, subprocess, sys, tempfile, venv
if sys.version_info < (3, 11):
    sys.exit("its Python is older than 3.11; set python in the host file")
home = os.path.abspath(os.path.expanduser(sys.argv[1]))
if not os.path.exists(home + "/bin/pip"):
    venv.create(home, with_pip=True, symlinks=True)
with tempfile.TemporaryDirectory() as folder:
    wheel = os.path.join(folder, sys.argv[2])
    with open(wheel, "wb") as file:
        file.write(sys.stdin.buffer.read())
    pip = [home + "/bin/python", "-m", "pip", "install", "-q", "--disable-pip-version-check", wheel]
    sys.exit(subprocess.call(pip) or subprocess.call(pip + ["--force-reinstall", "--no-deps"]))
"""


def install(host: Host, wheel: bytes) -> str | None:
    """Return what went wrong, if anything did."""
    # One line, because some login shells cannot quote a line break.
    program = f"exec({_BOOTSTRAP!r})"
    command = ssh.python_command(
        host, "-c", program, ssh.venv_of(host), f"{_STEM}-py3-none-any.whl"
    )
    try:
        done = subprocess.run(command, input=wheel, capture_output=True, timeout=_TIMEOUT)
    except subprocess.TimeoutExpired:
        return f"the install took more than {_TIMEOUT} s"
    if done.returncode == 0:
        return None
    return "the install failed: " + ssh.explain(
        host, done.returncode, done.stderr.decode(errors="replace")
    )


def build_wheel() -> bytes:
    """Pack the running package, which may have come from a wheel or git and have no source tree."""
    package = Path(__file__).parents[1]
    files = {
        f"rapnet/{path.relative_to(package).as_posix()}": path.read_bytes()
        for path in sorted(package.rglob("*"))
        if path.is_file() and "__pycache__" not in path.parts
    }
    installed, info = metadata.distribution(_DISTRIBUTION), f"{_STEM}.dist-info"
    for name in ("METADATA", "WHEEL", "entry_points.txt"):
        files[f"{info}/{name}"] = (installed.read_text(name) or "").encode()
    record = [f"{name},sha256={_digest(data)},{len(data)}\n" for name, data in files.items()]
    files[f"{info}/RECORD"] = "".join([*record, f"{info}/RECORD,,\n"]).encode()
    wheel = io.BytesIO()
    with zipfile.ZipFile(wheel, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return wheel.getvalue()


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
