"""Jobs: one or more builds, each with its check of recall, its exports and its publication."""

from .files import read_job
from .run import Build, Target, run_builds

__all__ = ["Build", "Target", "read_job", "run_builds"]
