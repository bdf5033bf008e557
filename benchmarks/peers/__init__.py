"""The real engines, each run as a script in a subprocess with a time limit.

A bad file can crash or hang them. The tests use these too.
"""

import fcntl
import importlib.util
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "annforge-bench"
HAS_DISKANN_WHEEL = sys.platform == "linux" and platform.machine() == "x86_64"
HAS_SCANN_WHEEL = sys.platform == "linux" and sys.version_info < (3, 14)
_APART = {
    "hnswlib": "hnswlib==0.8.0",
    "lance": "pylance==15.0.0 numpy",
    "pynndescent": "pynndescent==0.8.0",
    "superkmeans": "superkmeans==0.2.0",
    "svs": "scalable-vs==0.5.0",
}


class UnavailableError(Exception):
    """The engine cannot run on this machine."""


def environment(name, python, *packages):
    """The interpreter of a cached virtual environment that has these packages."""
    folder = CACHE / name
    interpreter, ready = folder / "bin" / "python", folder / "ready"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{name}.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # tests run side by side
        if not (ready.exists() and interpreter.exists() and ready.read_text() == str(packages)):
            subprocess.run([python, "-m", "venv", "--clear", folder], check=True)
            subprocess.run([interpreter, "-m", "pip", "install", "--quiet", *packages], check=True)
            ready.write_text(str(packages))
    return interpreter


def _python_up_to_3_11():
    named = [shutil.which(f"python3.{minor}") for minor in (11, 10, 9)]
    check = "import ensurepip, sys; sys.exit(sys.version_info >= (3, 12))"
    for python in filter(None, [sys.executable, *named]):
        if subprocess.run([python, "-c", check], capture_output=True).returncode == 0:
            return python
    raise UnavailableError("diskannpy needs Python 3.9 to 3.11 on the PATH")


@cache
def interpreter(engine):
    if engine in _APART:
        if engine == "hnswlib" and not shutil.which("g++"):
            raise UnavailableError("hnswlib has no wheel, and needs g++")
        return environment(engine, sys.executable, *_APART[engine].split())
    if engine != "diskann":
        if importlib.util.find_spec(engine) is None:
            raise UnavailableError(f"{engine} is not installed")
        return sys.executable
    if not HAS_DISKANN_WHEEL:
        raise UnavailableError("diskannpy has wheels for x86-64 only")
    return environment("diskannpy", _python_up_to_3_11(), "diskannpy==0.7.0")


def command(script, *arguments):
    """ENGINE_JOB runs in that engine's Python, and ENGINE_hold is one script for all of them."""
    path = Path(__file__).with_name("hold.py" if script.endswith("_hold") else f"{script}.py")
    return [str(part) for part in (interpreter(script.partition("_")[0]), path, *arguments)]


def run(script, *arguments, timeout=300):
    done = subprocess.run(command(script, *arguments), capture_output=True, timeout=timeout)
    if done.returncode:
        output = (done.stdout + done.stderr).decode(errors="replace")[-3000:]
        raise RuntimeError(f"{script} exited with {done.returncode}:\n{output}")


def search(script, queries, *arguments, timeout=300):
    """Run a search script, and return the arrays that it saves."""
    with tempfile.TemporaryDirectory() as folder:
        asked, answers = Path(folder, "queries.npy"), Path(folder, "answers.npz")
        np.save(asked, queries)
        run(script, asked, answers, *arguments, timeout=timeout)
        with np.load(answers) as saved:
            return dict(saved)
