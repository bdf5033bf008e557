"""Builds on real Slurm, across network namespaces, over TLS, and while workers die."""

import json
import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from distributed import Client

import annforge
from annforge.runtime.cluster import read_cluster_file
from tests import failures
from tests.cluster.components import (
    dask_command,
    free_port,
    installed,
    running,
    wait_for_port,
    wait_until,
)
from tests.failures import BASE
from tests.support import PARAMS, ROOT, contents, good_params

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
    assert len(struck) >= stages - 1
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


SLURM = """
ClusterName=annforge
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket
SlurmUser=root
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def test_a_build_through_slurm():
    """Slurm's daemons bind to the host's name, so they get a namespace with loopback alone."""
    address = "ip address add 10.77.0.1 dev lo"  # names do not resolve with 127.0.0.1 alone
    script = f'ip link set lo up && {address} && hostname localhost && exec "$@"'
    inner = [sys.executable, "-c", "from tests.cluster.test_clusters import slurm; slurm()"]
    subprocess.run(
        ["unshare", "--net", "--uts", "sh", "-c", script, "sh", *inner],
        cwd=ROOT,
        check=True,
        timeout=400,
    )


def slurm():
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        settings = SLURM.format(host=socket.gethostname(), ports=(6817, 6818), folder=folder)
        (folder / "slurm.conf").write_text(settings)
        os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
        (folder / "munge.key").write_bytes(os.urandom(128))
        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        stack.enter_context(
            running("munged", "-F", "-f", *(f"--{k}={folder}/munge.{v}" for k, v in files.items()))
        )
        wait_until((folder / "munge.socket").exists)
        for daemon in ("slurmctld", "slurmd"):
            stack.enter_context(running(daemon, "-D"))
        wait_until(lambda: b"idle" in subprocess.run("sinfo", capture_output=True).stdout)
        (folder / "cluster.toml").write_text(
            'type = "slurm"\nworkers = 2\nmemory = "1GiB"\nwalltime = "00:10:00"'
        )
        params, queued = good_params("ivf-pq"), []

        def look(*_):
            queued.append(subprocess.check_output(["squeue", "-h", "-n", "annforge"]).count(b"\n"))

        index = annforge.build(
            BASE,
            folder / "a",
            params,
            shard_rows=600,
            cluster=folder / "cluster.toml",
            progress=look,
        )
        assert contents(index) == contents(
            annforge.build(BASE, folder / "b", params, shard_rows=600)
        )
        assert max(queued) == 2
        wait_until(lambda: not subprocess.check_output(["squeue", "-h"]))


def test_the_slurm_examples_make_job_scripts():
    from dask_jobqueue.slurm import SLURMJob

    for name, gpus in (("slurm-cpus", 0), ("slurm-gpus", 1)):
        options = read_cluster_file(str(CONFIGS / f"{name}.toml")).options()
        del options["scheduler_options"], options["silence_logs"]
        script = SLURMJob("tcp://127.0.0.1:1", "one", **options).job_script()
        assert script.count("#SBATCH --gres=gpu:1") == gpus and "--interface eth0" in script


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
