"""Builds on real Slurm, and jobs that it refuses, holds, or sees die."""

import logging
import os
import shlex
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from logging.handlers import BufferingHandler
from pathlib import Path

import pytest

import annforge
from annforge.runtime.cluster import read_cluster_file
from annforge.runtime.slurm import Slurm
from benchmarks.peers import CACHE
from tests.cluster.components import running, wait_until
from tests.failures import BASE
from tests.support import ROOT, contents, good_params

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
    inner = [sys.executable, "-c", "from tests.cluster.test_slurm import slurm; slurm()"]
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
        os.environ["XDG_CACHE_HOME"], os.environ["NUMBA_CACHE_DIR"] = str(folder), KERNELS
        logging.getLogger("annforge").addHandler(NOTICES)
        for case in (refused, held, dying_early, cancelled_in_mid_build):
            NOTICES.flush()
            case(folder)
            wait_until(lambda: not queued())


NOTICES = BufferingHandler(1000)
KERNELS = os.environ.get("NUMBA_CACHE_DIR") or str(CACHE.with_name("annforge"))


def told():
    return "\n".join(record.getMessage() for record in NOTICES.buffer)


def queued():
    return subprocess.check_output(["squeue", "-h", "-o", "%i"], text=True).split()


def build_with(folder, settings, **options):
    (folder / "cluster.toml").write_text(f'type = "slurm"\nmemory = "1GiB"\n{settings}')
    where = {"cluster": folder / "cluster.toml", "shard_rows": 600, **options}
    return annforge.build(BASE, folder / "index", good_params("ivf-pq"), **where)


def refused(folder):
    with pytest.raises(annforge.InputError, match="invalid partition specified: main --hold #;"):
        build_with(folder, "queue = 'main --hold #;'")


def held(folder):
    with pytest.raises(annforge.InputError, match=r"Slurm jobs are: 1 pending \(JobHeldUser\)"):
        build_with(folder, "directives = ['--hold']\nworker_timeout = 2")


def dying_early(folder):
    logs = folder / """it's "50%j" $(of) #logs"""
    settings = f"prologue = ['module load python || exit 1']\nlog_directory = '''{logs}'''"
    with pytest.raises(OSError, match=r"(?s)3 Slurm jobs in a row.*module: command not found"):
        build_with(folder, settings)
    assert len(list(logs.glob("annforge-*.err"))) == told().count("before its worker joined") == 3


def cancelled_in_mid_build(folder):
    """Both, so the build ends only if they are replaced."""
    victims = []

    def cancel(stage, done, total):
        if done == 1 and not victims:
            victims.extend(queued())
            subprocess.run(["scancel", *victims], check=True)
            wait_until(lambda: all(f"Slurm job {job} ended" in told() for job in victims))

    index = build_with(folder, 'workers = 2\nwalltime = "00:10:00"', progress=cancel)
    calm = annforge.build(BASE, folder / "calm", good_params("ivf-pq"), shard_rows=600)
    assert contents(index) == contents(calm)
    assert len(victims) == 2 and "cancelled" in told()
    kept = {log.name: log.read_text() for log in folder.glob("annforge/slurm-*/*")}
    assert kept.keys() == {f"annforge-{job}.err" for job in victims}
    assert "Registered to" in "".join(kept.values())


def script_of(described):
    from dask_jobqueue.slurm import SLURMJob

    options = described.options()
    del options["scheduler_options"], options["silence_logs"]
    return SLURMJob("tcp://127.0.0.1:1", "one", **options).job_script()


def test_the_slurm_examples_make_job_scripts():
    for name, gpus in (("slurm-cpus", 0), ("slurm-gpus", 1)):
        script = script_of(read_cluster_file(str(ROOT / f"cluster_configs/{name}.toml")))
        assert script.count("#SBATCH --gres=gpu:1") == gpus and "--interface eth0" in script


def test_the_workers_command_keeps_each_text_as_one_word(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/my envs/it's/python")
    words = shlex.split(script_of(Slurm(interface="eth0; true")).splitlines()[-1])
    assert words[0] == sys.executable and words[-1] == "eth0; true"


@pytest.mark.parametrize("key", ["queue", "account", "walltime", "log_directory", "directives"])
def test_no_text_can_begin_a_line_of_the_script(key):
    text = "main\necho"
    with pytest.raises(annforge.InputError, match=f"{key} cannot be .* remove the line break"):
        Slurm(**{key: [text] if key == "directives" else text})
