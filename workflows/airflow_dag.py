"""A nightly rebuild for Airflow 3. annforge runs as a command, in an environment of its own.

ANNFORGE names that command, and ANNFORGE_JOB the job file.
"""

import os
import subprocess
from datetime import datetime, timedelta
from pathlib import Path

from airflow.sdk import dag, task


@dag(schedule="30 2 * * *", start_date=datetime(2026, 1, 1), catchup=False, max_active_runs=1)
def annforge_nightly():
    @task(
        retries=int(os.environ.get("ANNFORGE_RETRIES", 2)),  # a retry continues the same build
        retry_delay=timedelta(minutes=5),
    )
    def rebuild():
        job = os.environ.get("ANNFORGE_JOB", Path(__file__).with_name("nightly.toml"))
        subprocess.run([os.environ.get("ANNFORGE", "annforge"), "run", job], check=True)

    rebuild()


annforge_nightly()
