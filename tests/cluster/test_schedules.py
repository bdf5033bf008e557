"""The DAG and the flow, each in the real scheduler's own environment."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.cluster.components import free_port, installed, running, wait_for_port
from tests.support import ROOT


def airflow(folder, environment, stack):
    command = installed("airflow") / "airflow"
    environment |= {
        "AIRFLOW_HOME": folder / "airflow",
        "AIRFLOW__CORE__DAGS_FOLDER": folder / "airflow_dag.py",
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
    }
    subprocess.run([command, "db", "migrate"], env=environment, check=True, timeout=300)
    return [command, "dags", "test", "annforge_nightly"]


def prefect(folder, environment, stack):
    tools, port = installed("prefect"), free_port()
    environment |= {
        "PREFECT_HOME": folder / "prefect",
        "PREFECT_API_URL": f"http://127.0.0.1:{port}/api",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    }
    serve = ["server", "start", "--host", "127.0.0.1", "--port", port, "--no-ui", "--no-services"]
    stack.enter_context(running(tools / "prefect", *serve, env=environment))
    wait_for_port(port)
    return [tools / "python", folder / "prefect_flow.py"]


@pytest.mark.parametrize("scheduler", [airflow, prefect])
def test_it_publishes_and_a_failed_gate_leaves_current(tmp_path, scheduler):
    folder = shutil.copytree(
        ROOT / "workflows", tmp_path / "flows", ignore=shutil.ignore_patterns("out")
    )
    job, current = folder / "nightly.toml", folder / "out/published/current"
    environment = os.environ | {
        "DO_NOT_TRACK": "1",
        "SCARF_ANALYTICS": "false",
        "ANNFORGE_RETRIES": "0",
    }
    environment["ANNFORGE"] = Path(sys.executable).with_name("annforge")
    with ExitStack() as stack:
        command = scheduler(folder, environment, stack)
        subprocess.run(command, env=environment, check=True, timeout=300)
        assert (current / "faiss/index.faiss").exists()
        job.write_text(
            job.read_text().replace("n_lists = 64", "n_lists = 500\nevaluate.n_probes = 1")
        )
        failed = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=300
        )
    assert failed.returncode and "below min_recall" in failed.stdout + failed.stderr
    assert os.readlink(current) == "versions/000001"
