"""Real CuPy, over a stub driver, takes every call that a build makes of the stand-in."""

import json
import os
import subprocess
import sys

import cupy

import annforge
from tests.cuda.twin import noting_calls
from tests.support import PARAMS, ROOT, embeddings, good_params

BASE, QUERIES = embeddings(360, queries=5)


def differences(calls):
    command, environment = [sys.executable, "-m", "tests.cuda.twin"], {"PYTHONPATH": str(ROOT)}
    given = json.dumps(list(calls.values())).encode()
    found = subprocess.check_output(command, input=given, env=os.environ | environment, timeout=300)
    return json.loads(found)


def test_builds_extends_and_searches(build, monkeypatch):
    calls = noting_calls(monkeypatch, cupy)
    for number, kind in enumerate(PARAMS):
        more = {"scann": {"partitioning_eta": 2}, "ivf-pq": {"pq_bits": 5}}.get(kind, {})
        params = good_params(kind, metric=("l2", "ip", "cosine")[number % 3], **more)
        index = build(BASE[:320], params, shard_rows=160)
        index = (
            index
            if kind == "nn-descent"
            else annforge.extend(index, BASE[320:], shard_rows=180, device="cuda")
        )
        index.search(QUERIES)
    assert len(calls) > 500
    assert not (found := differences(calls)), "\n".join(found)


def test_a_difference_would_be_seen(kernels, monkeypatch):
    """The stand-in is made to take an option that CuPy lacks, and to give another type."""
    monkeypatch.setattr(cupy.ndarray, "take", lambda own, *_, mode: own.astype("f8"))
    monkeypatch.setattr(cupy.ndarray, "copy", lambda own: own.astype("f8"))
    calls, code = noting_calls(monkeypatch, cupy), "a.take(a, 0, mode='clip'), a.copy()"
    eval(compile(code, "/annforge/planted.py", "eval"), {"a": cupy.arange(3)})
    raises, gives = differences(calls)
    assert "take raises TypeError" in raises and "copy gives" in gives
