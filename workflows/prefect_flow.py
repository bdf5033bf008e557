"""A nightly rebuild for Prefect 3. annforge runs as a command, in an environment of its own.

ANNFORGE names that command, and ANNFORGE_JOB the job file. This runs once; with --serve, nightly.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from prefect import flow, task


@task(retries=int(os.environ.get("ANNFORGE_RETRIES", 2)), retry_delay_seconds=300)
def rebuild(job: str) -> dict:
    """A retry continues the same build."""
    command = [os.environ.get("ANNFORGE", "annforge"), "run", "--json", job]
    return json.loads(subprocess.check_output(command))


@flow
def annforge_nightly() -> dict:
    return rebuild(os.environ.get("ANNFORGE_JOB", str(Path(__file__).with_name("nightly.toml"))))


if __name__ == "__main__":
    if "--serve" in sys.argv:
        annforge_nightly.serve(cron="30 2 * * *", limit=1)
    else:
        annforge_nightly()
