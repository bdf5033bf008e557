"""A task changes the allocator of a worker, which may be shared, only while it runs."""

import os
import platform
import subprocess
import sys

import pytest

# Prints whether a freed block of 8 MiB stays in the process: before, during and after two tasks.
SCRIPT = """
import threading
from annforge.runtime.meter import resident_bytes, reusing_memory

def is_kept():
    for _ in range(2):  # the first free adapts glibc's thresholds, if they are not fixed
        block = b"x" * 2**23
        held = resident_bytes()
        del block
    return held - resident_bytes() < 2**22

def other_task():
    with reusing_memory():
        pass

print(is_kept())
with reusing_memory():
    other = threading.Thread(target=other_task)
    other.start()
    other.join()
    print(is_kept())
print(is_kept())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has these thresholds")
@pytest.mark.parametrize(
    ("variables", "kept"),
    [({"MALLOC_TRIM_THRESHOLD_": "65536"}, "False True False"), ({}, "True True True")],
    ids=["as Dask starts a worker", "with adaptive thresholds"],
)
def test_the_allocator_is_left_as_it_was_found(variables, kept):
    others = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], env=others | variables)
    assert printed.decode().split() == kept.split()
