"""Installs and starts the real components. Each listens on loopback, or in a namespace of ours."""

import fcntl
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.peers import CACHE

_PACKAGES = {
    "moto": ["moto[s3]==5.2.7", "flask", "flask-cors"],
    "airflow": ["apache-airflow==3.3.2"],
    "prefect": ["prefect==3.9.8"],
    "kubernetes": ["dask-kubernetes==2026.3.0", "jsonschema"],
    "dask": [f"distributed=={version('distributed')}"],
}


def installed(name, python=sys.executable):
    """The bin folder of an environment of its own. uv fills it many times faster than pip."""
    folder = CACHE / name
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{name}.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "ready").exists():
            subprocess.run([python, "-m", "venv", "--clear", "--without-pip", folder], check=True)
            install = [
                sys.executable,
                "-m",
                "uv",
                "pip",
                "install",
                "-q",
                "-p",
                folder / "bin/python",
            ]
            subprocess.run([*install, *_PACKAGES[name]], check=True)
            (folder / "ready").touch()
    return folder / "bin"


def other_python():
    """One of another minor version that Dask runs on, if there is one or micromamba has one."""
    minors = [minor for minor in (12, 11, 13) if minor != sys.version_info.minor]
    made = CACHE / f"python-3.{minors[0]}"
    for minor in minors:
        name = f"python3.{minor}"
        installed_by_pyenv = Path.home().glob(f".pyenv/versions/*/bin/{name}")
        for found in (shutil.which(name), *installed_by_pyenv, *made.glob(f"bin/{name}")):
            if found and subprocess.run([found, "-V"], capture_output=True).returncode == 0:
                return found
    if shutil.which("micromamba"):
        wanted = "-c", "conda-forge", f"python=3.{minors[0]}"
        subprocess.run(["micromamba", "create", "-qy", "-p", made, *wanted], check=True)
        return made / "bin/python"
    return None


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while True:
        with suppress(OSError):
            if condition():
                return
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.1)


def wait_for_port(port, host="127.0.0.1"):
    wait_until(lambda: socket.create_connection((host, port), 1).close() is None)


def kill_tree(process):
    with suppress(psutil.NoSuchProcess):
        for each in [parent := psutil.Process(process.pid), *parent.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):  # one that has just ended must not spare the rest
                each.kill()


@contextmanager
def running(*command, **options):
    """Ends it with SIGKILL: a Dask worker that gets SIGTERM as it closes may never exit."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(list(map(str, command)), **quiet | options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill_tree(process)


@contextmanager
def moto(host, port):
    """With one bucket, named test."""
    with running(installed("moto") / "moto_server", "-H", host, "-p", port):
        wait_for_port(port, host)
        with socket.create_connection((host, port)) as connection:
            connection.sendall(f"PUT /test HTTP/1.0\r\nHost: {host}:{port}\r\n\r\n".encode())
            assert b" 200 " in connection.recv(100)
        yield f"http://{host}:{port}"


def dask_command(role):
    dashboard = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    return [sys.executable, "-m", f"distributed.cli.dask_{role}", *dashboard]
