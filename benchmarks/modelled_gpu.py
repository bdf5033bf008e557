"""A stand-in for a GPU, whose operations only wait for a modelled time. Run as a script.

A first build does each operation with the CPU's kernels, and notes its result and its CPU time.
A second build does none of them. Each puts a share of that time in the device's queue, and one
that brings a result to the host waits for the queue. Copies between host and device are really
made, as they cost the host. The Python in `kernels/cuda/` is not run, and so is not counted.
"""

import dataclasses
import json
import operator
import shutil
import sys
import threading
import time
from collections import Counter, defaultdict
from contextvars import ContextVar
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np

import annforge
from annforge.indexes import kind_named
from annforge.kernels import cpu, probe
from annforge.runtime import cluster, plan

_ON_THE_HOST = {"get", "extent", "__bool__", "__int__", "__float__"}  # their results
_OPERATORS = "add sub mul truediv floordiv mod pow lshift rshift and or"
_task = ContextVar("task")


class Device:
    def __init__(self):
        self.notes, self.speed_up = defaultdict(dict), None  # until that is set, it computes
        self.seconds, self._free_at, self._lock = 0, 0, threading.Lock()

    def do(self, name, function, *arguments, **options):
        if self.speed_up:
            return self._replay(name)
        began = time.thread_time()
        arguments, options = _mapped((arguments, options), Array, lambda each: each.values, {})
        values = function(*arguments, **options)
        if name not in _ON_THE_HOST:
            values = _on_device(values)
        noted = _mapped(values, Array, lambda each: Array(each.shape, each.dtype), {})
        seconds = time.thread_time() - began
        with self._lock:
            self.seconds += seconds
        if task := _task.get(None):
            self.notes[self._place(task, name)][task.name] = noted, seconds
        return values.copy() if name == "get" else values

    def _replay(self, name):
        noted = self.notes[self._place(task := _task.get(), name)]
        values, seconds = noted.get(task.name) or next(iter(noted.values()))  # another prepared it
        with self._lock:
            self.seconds += seconds / self.speed_up
            ends = self._free_at = max(self._free_at, time.perf_counter()) + seconds / self.speed_up
        if name in _ON_THE_HOST and (left := ends - time.perf_counter()) > 0:
            time.sleep(left)
        return values.copy() if name == "get" else values

    def _place(self, task, name):
        """The lines that led here, and how often this task has been at them."""
        frame, lines = sys._getframe(2), [task.stage, name]
        while len(lines) < 8 and frame.f_code.co_name != "_named":
            if "/annforge/" in frame.f_code.co_filename:
                lines.append((frame.f_code, frame.f_lineno))
            frame = frame.f_back
        task.visits[place := tuple(lines)] += 1
        return place, task.visits[place]


DEVICE = Device()


class Array:
    """On the device. In the second build it has no values."""

    __array_ufunc__ = __hash__ = None

    def __init__(self, shape, dtype, values=None):
        self.shape, self.dtype, self.values = shape, dtype, values
        self.ndim, self.size = len(shape), int(np.prod(shape))
        self.itemsize, self.nbytes = dtype.itemsize, self.size * dtype.itemsize

    def __len__(self):
        return self.shape[0]

    @property
    def T(self):
        return self.transpose()

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        return partial(_method(name), self)


def _method(name):
    def call(values, *arguments, **options):
        return getattr(values, name)(*arguments, **options)

    return lambda *arguments, **options: DEVICE.do(name, call, *arguments, **options)


for _name in (
    *(f"{side}{each}" for each in _OPERATORS.split() for side in ("", "r", "i")),
    *("eq", "ne", "lt", "le", "gt", "ge", "neg", "invert", "matmul"),
    *("getitem", "setitem", "bool", "int", "float"),
):
    setattr(Array, f"__{_name}__", _method(f"__{_name}__"))


def _mapped(value, kind, change, done):
    """What was one object stays one, as kernels look for that."""
    if id(value) in done:
        return done[id(value)]
    if isinstance(value, kind):
        new = change(value)
    elif isinstance(value, tuple | list):
        new = getattr(value, "_make", type(value))([_mapped(v, kind, change, done) for v in value])
    elif isinstance(value, dict):
        new = {key: _mapped(each, kind, change, done) for key, each in value.items()}
    elif dataclasses.is_dataclass(value) and hasattr(value, "packed"):
        new = type(value)(_mapped(value.packed, kind, change, done))
    else:
        return value
    return done.setdefault(id(value), new)


def _on_device(result):
    if hasattr(result, "members"):  # the bounds of groups stay on the host
        return result._replace(members=_on_device(result.members))
    arrays = np.ndarray | np.generic
    return _mapped(result, arrays, lambda each: Array(each.shape, each.dtype, np.asarray(each)), {})


class Functions(ModuleType):
    def __init__(self, module):
        self._module = module

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        return partial(DEVICE.do, name, getattr(self._module, name))


class Kernels(Functions):
    xp, _pinned = Functions(np), threading.local()

    def use_threads(self, count):
        pass

    def fastest_scale(self, centred):
        return 0

    def put(self, values):
        flat = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
        buffer = vars(self._pinned).setdefault("buffer", np.empty(2**23, np.uint8))
        for at in range(0, len(flat), len(buffer)):
            buffer[: len(flat) - at] = flat[at : at + len(buffer)]
        return DEVICE.do("put", lambda each: cpu.put(each).copy(), values)

    def stream(self, batches):
        return map(self.put, batches)

    def for_each(self, work, ranges):
        for bounds in ranges:
            work(*bounds)

    def collect_edges(self, count, width, candidates):  # the first release has this
        lists = self.empty_lists(count, width)
        for sources, edges in candidates:
            self.add_edges(lists, sources, edges)
        return lists


def install(memory):
    """It also suits the first release, so that the two can be compared."""
    sys.modules["annforge.kernels.cuda"] = annforge.kernels.cuda = Kernels(cpu)
    cluster.count_gpus, cluster.leave_gpu = lambda: 1, lambda: None
    cluster.working_gpu = lambda: probe.Gpu("modelled", "", memory)
    cpu.use_threads = lambda count: None  # one, so that a kernel's time is its caller's
    make = plan.Stage.__init__

    def with_named_tasks(stage, *arguments, **options):
        make(stage, *arguments, **options)
        object.__setattr__(stage, "task", partial(_named, stage.name, stage.task))

    plan.Stage.__init__ = with_named_tasks


def _named(stage, task, item, *more):
    token = _task.set(SimpleNamespace(stage=stage, name=repr(item), visits=Counter()))
    try:
        return task(item, *more)
    finally:
        _task.reset(token)


def measure(source, index, params, options):
    """The build's seconds by the clock, of the host's CPU, and of the device."""
    shutil.rmtree(index, ignore_errors=True)
    DEVICE.seconds, clocks = 0, (time.perf_counter, time.process_time)
    began = [clock() for clock in clocks]
    annforge.build(source, index, params, device="cuda", **options)
    wall, host = map(operator.sub, (clock() for clock in clocks), began)
    return {"wall": wall, "host": host, "device": DEVICE.seconds}


def quickest(speed_up, *job):
    """The least of each time, since the system's cost of a new page varies widely."""
    DEVICE.speed_up = speed_up
    runs = [measure(*job) for _ in range(7)]
    return {name: min(run[name] for run in runs) for name in runs[0]}


if __name__ == "__main__":
    kind, source, index, settings, options, device_shares = json.loads(sys.argv[1])
    install(80 * 10**9)
    job = source, index, kind_named(kind).params(**settings), options
    computing, alone = measure(*job)["device"], quickest(np.inf, *job)
    waiting = [quickest(computing / (share * alone["host"]), *job) for share in device_shares]
    print(json.dumps([alone, *waiting]))
