"""Builds across network namespaces, over TLS, and while workers die."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack

import pytest
from distributed import Client

import annforge
from annforge.runtime.cluster import Resources, read_cluster_file, start
from annforge.runtime.plan import Stage
from tests import failures
from tests.cluster.components import (
    dask_command,
    free_port,
    installed,
    other_python,
    running,
    wait_for_port,
    wait_until,
)
from tests.failures import BASE
from tests.support import PARAMS, ROOT

CONFIGS = ROOT / "cluster_configs"


@pytest.mark.parametrize("kind", PARAMS)
def test_a_worker_is_killed_in_each_stage(tmp_path, request, kind):
    if request.config.getoption("quick") and kind not in ("ivf-flat", "vamana"):
        pytest.skip("the other kinds run without --quick")
    expected, stages = failures.undisturbed(tmp_path / "calm", kind)
    older, struck = failures.with_older_index(tmp_path / "rough"), []
    with ExitStack() as stack:
        port = free_port()
        stack.enter_context(
            running(*dask_command("scheduler"), "--host", "127.0.0.1", "--port", port)
        )
        worker = *dask_command("worker"), f"127.0.0.1:{port}", "--host", "127.0.0.1", "--no-nanny"
        workers = [stack.enter_context(running(*worker, "--nthreads", 1)) for _ in range(2)]
        client = stack.enter_context(Client(f"127.0.0.1:{port}", set_as_default=False))

        def kill(stage):
            """The older one, and a new one joins."""
            client.wait_for_workers(2, timeout=120)
            known = set(client.nthreads())
            workers.pop(0).kill()
            wait_until(lambda: not known <= set(client.nthreads()))
            workers.append(stack.enter_context(running(*worker, "--nthreads", 1)))
            assert failures.still_answers(tmp_path / "rough", older)

        failures.build_in(
            tmp_path / "rough", kind, client=client, progress=failures.Saboteur(struck, kill)
        )
    assert set(struck) == stages | {"copy source"}
    assert failures.result_in(tmp_path / "rough") == expected


def test_three_hosts_that_share_only_s3_survive_the_loss_of_one(tmp_path):
    installed("moto")
    hub, *hosts = names = [f"annforge-{os.getpid()}-{number}" for number in range(4)]
    with ExitStack() as stack:

        def ip(line):
            subprocess.run(["ip", *line.split()], check=True)

        for name in names:
            ip(f"netns add {name}")
            stack.callback(ip, f"netns delete {name}")
            ip(f"-n {name} link set lo up")
        ip(f"-n {hub} link add switch up type bridge")
        ip(f"-n {hub} address add 10.77.0.1/24 dev switch")
        for number, host in enumerate(hosts, 2):
            ip(f"-n {hub} link add port{number} up master switch type veth peer eth0 netns {host}")
            ip(f"-n {host} address add 10.77.0.{number}/24 dev eth0")
            ip(f"-n {host} link set eth0 up")
        script = [sys.executable, "-m", "tests.cluster.three_hosts", tmp_path, *hosts]
        direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        output = subprocess.check_output(
            ["ip", "netns", "exec", hub, *script], cwd=ROOT, env=direct, timeout=400
        )
    report = json.loads(output)
    assert f"cannot see {tmp_path}/base.npy" in report.pop("refusal")
    assert report == {"busy": 3, "same": True, "left": 2, "exported": True}


def test_a_worker_on_another_python_is_named_and_unharmed(build):
    """It has no annforge either. It joins once the first has been checked, and then is first."""
    if not (python := other_python()):
        pytest.skip("no other Python from 3.11 on was found, and no micromamba")
    address, other = f"tcp://127.0.0.1:{free_port()}", installed("dask", python) / "python"
    refusal = r"this is Python 3\.\d+, but the worker tcp\S+ has 3\.\d+; install the same"
    with ExitStack() as stack:
        stack.enter_context(running(*dask_command("scheduler"), "--host", address))
        ours, *worker = *dask_command("worker"), address, "--host", "127.0.0.1", "--no-nanny"
        first = stack.enter_context(running(ours, *worker))
        client = stack.enter_context(Client(address, set_as_default=False))
        with start(Resources(device="cpu"), client, None) as runner:
            first.kill()
            late = stack.enter_context(running(other, *worker, env=os.environ | {"PYTHONPATH": ""}))
            with pytest.raises(annforge.InputError, match=refusal):
                runner.run([Stage("by value", lambda item: [item + 1 for _ in "ab"], 4, 1)])
        with pytest.raises(annforge.InputError, match=refusal):
            build(BASE, annforge.FlatParams(), client=client)
        assert client.submit(abs, -3).result(timeout=60) == 3 and late.poll() is None


def test_a_scheduler_with_tls(build, tmp_path):
    files, port = {"cert": tmp_path / "client.pem", "key": tmp_path / "client.key"}, free_port()
    made = [
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=test",
        "-out",
        files["cert"],
        "-keyout",
        files["key"],
    ]
    subprocess.run(["openssl", "req", "-x509", *made], check=True, capture_output=True)
    (tmp_path / "ca.pem").write_bytes(files["cert"].read_bytes())
    tls = [
        "--tls-ca-file",
        tmp_path / "ca.pem",
        "--tls-cert",
        files["cert"],
        "--tls-key",
        files["key"],
    ]
    example = (CONFIGS / "scheduler-tls.toml").read_text()
    (tmp_path / "tls.toml").write_text(
        example.replace("dask.example.org:8786", f"127.0.0.1:{port}")
    )
    with running(*dask_command("scheduler"), "--host", "127.0.0.1", "--port", port, *tls):
        wait_for_port(port)
        with running(
            *dask_command("worker"), f"tls://127.0.0.1:{port}", "--host", "127.0.0.1", *tls
        ):
            assert (
                build(BASE, annforge.FlatParams(), cluster=tmp_path / "tls.toml").info()["rows"]
                == 2400
            )


VALIDATE = """
import inspect, json, pathlib, sys
import dask_kubernetes, jsonschema, yaml
from dask_kubernetes.constants import VALID_CLUSTER_NAME
from dask_kubernetes.operator import KubeCluster

def closed(schema):  # Kubernetes would drop a misspelt key in silence
    if isinstance(schema, dict):
        for value in list(schema.values()):
            closed(value)
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
    return schema

(file,) = pathlib.Path(dask_kubernetes.__file__).parent.rglob("crds/daskcluster.yaml")
(version,) = yaml.safe_load(file.read_text())["spec"]["versions"]
resource = json.load(sys.stdin)
assert resource["apiVersion"] == "kubernetes.dask.org/" + version["name"]
schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
jsonschema.Draft4Validator(schema).validate(resource["spec"])
assert VALID_CLUSTER_NAME.match(resource["metadata"]["name"])
named = inspect.signature(KubeCluster).parameters.keys()
assert {"custom_cluster_spec", "namespace", "shutdown_on_close", "quiet"} <= named
"""


def test_the_kubernetes_manifest_fits_the_operators_schema():
    described = read_cluster_file(str(CONFIGS / "kubernetes.toml"))
    command = [installed("kubernetes") / "python", "-c", VALIDATE]
    resource = json.dumps(described.resource())
    subprocess.run(command, input=resource, text=True, check=True)
    assert subprocess.run(
        command, input=resource.replace("envFrom", "envForm"), text=True
    ).returncode
    assert described.expected_workers == 8
