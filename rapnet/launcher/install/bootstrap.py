"""The host's side of an install. It is sent over ssh, and has only the standard library.

It makes two folders in the workdir, each named after a hash of what it holds: one with the
libraries, which seldom change, and a small virtual environment with the code, which refers to the
first. Each is built under another name and then renamed, so nobody sees half of one, and hosts
that share a home can install at once. One that has lost a file is built again.

The launcher sends lines of JSON, each followed by the `files` whose sizes it lists, and empty
lines as heartbeats. The host sends lines of JSON after `MARK`: empty ones as heartbeats, `fetch`
to ask for wheels, and at last `python` or `failure`.
"""

import hashlib
import json
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Any

MARK = "rapnet-install:"
QUIETLY = ["--quiet", "--disable-pip-version-check", "--no-input"]

_MANIFEST = "manifest.json"
_DRAFT = ".draft-"
_STALE_DRAFT = 24 * 3600
_MOST_FETCHES = 10
_PLATFORMS = "from pip._vendor.packaging import tags; print(*tags.platform_tags())"
_COMMAND = '#!/bin/sh\nexec "$(dirname "$0")/python" -P -m rapnet "$@"\n'


class InstallError(Exception):
    pass


class Launcher:
    def __init__(self) -> None:
        self.timeout = 60.0
        self.files = Path()  # where the launcher's files are put
        self._heard = time.monotonic()
        self._speaking = threading.Lock()
        self._incoming: SimpleQueue[None] = SimpleQueue()

    def request(self) -> dict[str, Any]:
        """The first message, whose files `listen` then takes."""
        request: dict[str, Any] = json.loads(sys.stdin.buffer.readline())
        return request

    def listen(self, request: dict[str, Any], folder: Path) -> None:
        self.timeout, self.files = request["timeout"], folder
        threading.Thread(target=self._read, args=(request,), daemon=True).start()
        threading.Thread(target=self._beat, daemon=True).start()
        self._incoming.get()

    def say(self, **message: Any) -> None:
        with self._speaking, suppress(OSError):
            os.write(1, f"{MARK}{json.dumps(message)}\n".encode())

    def fetch(self, requirements: list[str], platforms: list[str], because: str) -> None:
        version = "{}.{}".format(*sys.version_info)
        options = [f"--python-version={version}", *(f"--platform={x}" for x in platforms)]
        self.say(fetch=requirements, platform=options, because=because)
        self._incoming.get()

    def _read(self, message: dict[str, Any]) -> None:
        try:
            while True:
                for name, size in message["files"].items():
                    self._store(name, size)
                self._incoming.put(None)
                while (line := sys.stdin.buffer.readline()) == b"\n":
                    self._heard = time.monotonic()
                message = json.loads(line)
        except OSError as error:
            self.say(failure=f"cannot write to {self.files.parent}: {error.strerror}")
        except (ValueError, EOFError):  # the launcher has gone
            pass
        self._give_up()

    def _store(self, name: str, size: int) -> None:
        with (self.files / name).open("wb") as file:
            while size:
                if not (data := sys.stdin.buffer.read(min(size, 2**14))):
                    raise EOFError
                self._heard = time.monotonic()
                size -= file.write(data)

    def _beat(self) -> None:
        while time.monotonic() - self._heard < self.timeout:
            self.say()
            time.sleep(0.5)
        self._give_up()

    def _give_up(self) -> None:
        """Interrupt the main thread, which then ends pip and removes its drafts."""
        self.timeout = float("inf")
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def install(launcher: Launcher, request: dict[str, Any], workdir: Path) -> Path:
    python = [os.path.realpath(sys.executable), sys.version, platform.machine()]
    system = [*python, *platform.libc_ver()]
    archive = launcher.files / "code.zip"
    libraries = workdir / f"libraries-{_hash([system, request['requirements']])}"
    code = hashlib.sha256(archive.read_bytes()).hexdigest()
    environment = workdir / f"{request['link']}-{_hash([libraries.name, str(workdir), code])}"
    with (workdir / ".lock").open("a") as lock:
        with suppress(OSError):  # it only saves work, and some file systems have no locks
            import fcntl

            fcntl.lockf(lock, fcntl.LOCK_EX)
        _ensure(libraries, launcher, lambda at: _libraries(at, request["requirements"], launcher))
        _ensure(environment, launcher, lambda at: _environment(at, archive, libraries))
        link = workdir / request["link"]
        if link.is_dir() and not link.is_symlink():
            _discard(link, launcher)
        (launcher.files / "link").symlink_to(environment.name)
        (launcher.files / "link").replace(link)
    return environment / "bin" / "python"


def _ensure(folder: Path, launcher: Launcher, build: Callable[[Path], None]) -> None:
    if _is_whole(folder):
        return
    draft = launcher.files / folder.name
    build(draft)
    files = [path for path in draft.rglob("*") if "__pycache__" not in path.parts]
    manifest = {str(path.relative_to(draft)): _mark(path) for path in files if path.is_file()}
    (draft / _MANIFEST).write_text(json.dumps(manifest))
    if folder.exists() and not _is_whole(folder):
        _discard(folder, launcher)
    try:
        draft.rename(folder)
    except OSError:
        if not _is_whole(folder):  # or else another host was quicker
            raise


def _is_whole(folder: Path) -> bool:
    try:
        manifest = json.loads((folder / _MANIFEST).read_text())
        return all(_mark(folder / name) == mark for name, mark in manifest.items())
    except (OSError, ValueError):
        return False


def _mark(path: Path) -> list[int]:
    """What changes when a file is edited or cut short. A link to a Python that is gone raises."""
    status = path.stat()
    return [] if path.is_symlink() else [status.st_size, int(status.st_mtime)]


def _discard(folder: Path, launcher: Launcher) -> None:
    with suppress(FileNotFoundError):
        folder.rename(launcher.files / f"old-{folder.name}")


def _libraries(target: Path, requirements: list[str], launcher: Launcher) -> None:
    """Install from the host's own package index or, failing that, from the launcher's."""
    settings = {"PIP_USER": "0", "PIP_REQUIRE_VIRTUALENV": "0", "TMPDIR": str(launcher.files)}
    if problem := _run(["-m", "pip", "--version"], settings)[1]:
        launcher.fetch(["pip"], ["any"], f"its Python has no pip ({reason(problem)})")
        settings["PYTHONPATH"] = str(next(launcher.files.glob("pip-*.whl")))
    pip = ["-m", "pip", "install", *QUIETLY, f"--target={target}"]
    if not (problem := _run([*pip, "--retries=1", "--timeout=10", *requirements], settings)[1]):
        return
    because = f"its pip cannot get the libraries ({reason(problem)})"
    platforms = _run(["-c", _PLATFORMS], settings)[0].split()
    wanted = requirements
    for _ in range(_MOST_FETCHES):
        launcher.fetch(wanted, platforms, because)
        offline = ["--no-index", f"--find-links={launcher.files.as_uri()}"]
        if not (problem := _run([*pip, *offline, *requirements], settings)[1]):
            return
        # The launcher's pip leaves out what a library needs only on another system or Python.
        missing = re.findall(r"No matching distribution found for ([^;\n]+)", problem)
        if not missing or missing == wanted:
            break
        wanted = missing
    raise InstallError(reason(problem))


def _environment(target: Path, archive: Path, libraries: Path) -> None:
    # Without pip, since Debian keeps what that takes in a package of its own.
    if problem := _run(["-m", "venv", "--without-pip", str(target)], {})[1]:
        raise InstallError(f"its Python cannot make a virtual environment: {reason(problem)}")
    for script in (target / "bin").glob("[Aa]ctivate*"):  # they name the draft
        script.unlink()
    places = {"base": str(target), "platbase": str(target)}
    packages = Path(sysconfig.get_path("purelib", "venv", places))
    with zipfile.ZipFile(archive) as packed:
        packed.extractall(packages)
    (packages / "libraries.pth").write_text(f"import site; site.addsitedir({str(libraries)!a})\n")
    (target / "bin" / "rapnet").write_text(_COMMAND)
    (target / "bin" / "rapnet").chmod(0o755)


def _run(arguments: list[str], settings: dict[str, str]) -> tuple[str, str]:
    """Run this Python. Return its output and, if it failed, all that it printed on any stream."""
    done = subprocess.run(
        [sys.executable, "-P", *arguments],
        env=os.environ | settings,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    printed = f"{done.stdout}\n{done.stderr}".strip() or f"it ended with code {done.returncode}"
    return done.stdout, printed if done.returncode else ""


def reason(printed: str) -> str:
    """What a program that failed had to say, as one line."""
    lines = [line.strip() for line in printed.splitlines() if line.strip()]
    errors = [line.removeprefix("ERROR: ") for line in lines if line.startswith("ERROR: ")]
    return " ".join(errors[-1:] or lines[-8:])[-600:] or "it gave no reason"


def _hash(things: object) -> str:
    return hashlib.sha256(json.dumps(things).encode()).hexdigest()[:12]


def _stop(_number: int, _frame: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise SystemExit(1)


def main() -> None:
    launcher = Launcher()
    request = launcher.request()
    workdir = Path(os.environ[request["workdir_variable"]]).resolve()
    signal.signal(signal.SIGTERM, _stop)
    try:
        workdir.mkdir(parents=True, exist_ok=True)
        for draft in workdir.glob(f"{_DRAFT}*"):  # of installs that were killed
            with suppress(OSError):
                if time.time() - draft.stat().st_mtime > _STALE_DRAFT:
                    shutil.rmtree(draft)
        with tempfile.TemporaryDirectory("", _DRAFT, workdir, ignore_cleanup_errors=True) as folder:
            launcher.listen(request, Path(folder))
            python = install(launcher, request, workdir)
        launcher.say(python=str(python))
    except (InstallError, OSError) as error:
        launcher.say(failure=str(error))
    except SystemExit:
        pass
    os._exit(0)  # without waiting for the thread that reads


if __name__ == "__main__":
    main()
