"""Release 0.1.0, out of the repository's own history."""

import io
import subprocess
import tarfile
from pathlib import Path

COMMIT = "10a408e"


def unpack_release(folder):
    command = ["git", "-C", Path(__file__).parents[1], "archive", COMMIT]
    archive = subprocess.run(command, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder
