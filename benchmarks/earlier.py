"""The code of an earlier commit, to measure beside today's."""

import compileall
import subprocess
from pathlib import Path

COMMIT = {"name": "0c9d8b8"}  # set by --commit. This is the first release.
ROOT = Path(__file__).parents[1]


def checked_out(work):
    files = subprocess.check_output(["git", "-C", ROOT, "archive", COMMIT["name"], "pipeline"])
    subprocess.run(["tar", "-x", "-C", work], input=files, check=True)
    return work / "pipeline"


def versions(work):
    """The environment that runs each: today's code, and then the earlier."""
    folders = {"now": ROOT / "pipeline", "then": checked_out(work)}
    for folder in folders.values():
        compileall.compile_dir(folder, quiet=1)
    return {name: {"PYTHONPATH": str(folder)} for name, folder in folders.items()}
