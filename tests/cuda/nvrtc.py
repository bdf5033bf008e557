"""Compiles with the real NVRTC, and with the options that CuPy gives it."""

import re
from functools import cache
from typing import NamedTuple

from cuda.bindings import nvrtc
from cuda.pathfinder import find_nvidia_header_directory

from annforge.kernels.cuda import sources

_ADDED_BY_CUPY = "-ftz=true", "--device-as-default-execution-space"


class Compiled(NamedTuple):
    log: str
    ptx: str
    static_shared: dict  # bytes, by instance

    @property
    def bytes_outside_registers(self):
        found = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores", self.log)
        return [int(stack) + int(spilled) for stack, spilled in found]


@cache
def compiled(code, names, architecture):
    _, program = nvrtc.nvrtcCreateProgram(code.encode(), b"kernels.cu", 0, [], [])
    for name in names:
        nvrtc.nvrtcAddNameExpression(program, name.encode())
    headers = f"-I{find_nvidia_header_directory('cudart')}"
    options = *sources.OPTIONS, *_ADDED_BY_CUPY, headers, f"-arch={architecture}", "-Xptxas=-v"
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
    log = _text(program, nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS and "warning" not in log, log
    shared = {}
    for name in names:
        lowered = nvrtc.nvrtcGetLoweredName(program, name.encode())[1].decode()
        used = re.search(rf"entry function '{lowered}'.*?Used ([^\n]*)", log, re.DOTALL)[1]
        shared[name] = sum(map(int, re.findall(r"(\d+) bytes smem", used)))
    return Compiled(log, _text(program, nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX), shared)


def compiled_file(file, architecture):
    return compiled(sources.source(file), tuple(sources.instances(file)), architecture)


def _text(program, size_of, fill):
    text = b" " * size_of(program)[1]
    fill(program, text)
    return text.decode()
