"""SeaweedFS, from conda-forge. It listens only on loopback, and calls out to nothing."""

import fcntl
import http.client
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..peers import CACHE, UnavailableError

_PACKAGE = "seaweedfs=4.18"
_SETTINGS = {
    "ip": "127.0.0.1",
    "ip.bind": "127.0.0.1",
    "master.telemetry": "false",
    "master.peers": "none",  # so that it holds no election
    "master.volumeSizeLimitMB": 1024,
    "volume.max": 1000,
    "volume.minFreeSpace": "100MiB",
    "filer.maxMB": 16,
    "s3": "true",
    "s3.iam": "false",
    "s3.port.iceberg": 0,
}
_PORTS = [
    f"{role}.port{protocol}"
    for role in ("s3", "master", "volume", "filer")
    for protocol in ("", ".grpc")
]


def environment(endpoint: str) -> dict[str, str]:
    """With these, an S3 client looks for no other credentials, and for no other host."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy-key",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret",
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }


@contextmanager
def seaweed() -> Iterator[int]:
    """The port of a new server with one bucket, named test. Its data is in a temporary folder."""
    program = _program()
    with tempfile.TemporaryDirectory(prefix="seaweed-") as folder:
        ports = dict(zip(_PORTS, _free_ports(len(_PORTS)), strict=True))
        sockets = {f"{role}.localSocket": f"{folder}/{role}.sock" for role in ("filer", "s3")}
        settings = _SETTINGS | ports | sockets | {"dir": folder}
        command = [program, "server", *(f"-{name}={each}" for name, each in settings.items())]
        # With no keys in its environment it takes any, and with this HOME it finds no settings.
        own = {"HOME": folder, "WEED_MASTER_VOLUME_GROWTH_COPY_1": "1"}
        with (
            (log := Path(folder, "log")).open("wb") as said,
            subprocess.Popen(command, cwd=folder, env=own, stdout=said, stderr=said) as server,
        ):
            try:
                deadline = time.monotonic() + 120
                while not _takes_objects(ports["s3.port"]):
                    if server.poll() is not None or time.monotonic() > deadline:
                        raise RuntimeError(f"SeaweedFS did not start:\n{log.read_text()[-3000:]}")
                    time.sleep(0.1)
                yield ports["s3.port"]
            finally:
                server.kill()
                for port in ports.values():  # it has no setting for where these go
                    for left in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                        left.unlink()


def _program() -> Path:
    folder = CACHE / _PACKAGE.replace("=", "-")
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "seaweedfs.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "ready").exists():
            if not shutil.which("micromamba"):
                raise UnavailableError("SeaweedFS comes from conda-forge; install micromamba")
            create = ["micromamba", "create", "-qy", "-p", str(folder), "--override-channels"]
            made = subprocess.run([*create, "-c", "conda-forge", _PACKAGE], capture_output=True)
            if made.returncode:
                raise UnavailableError(f"cannot install SeaweedFS: {made.stderr.decode()[-300:]}")
            (folder / "ready").touch()
    return folder / "bin/weed"


def _free_ports(count: int) -> list[int]:
    with ExitStack() as held:
        servers = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def _takes_objects(port: int) -> bool:
    def status(method: str, path: str, body: bytes = b"") -> int:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
        try:
            connection.request(method, path, body)
            return connection.getresponse().status
        finally:
            connection.close()

    with suppress(OSError, http.client.HTTPException):
        status("PUT", "/test")
        return status("PUT", "/test/ready", bytes(4096)) == 200 < status("DELETE", "/test/ready")
    return False
