"""The real NVRTC compiles every kernel, with the options that CuPy gives it."""

import re

import pytest
from cuda.bindings import nvrtc
from cuda.pathfinder import find_nvidia_header_directory

from annforge.kernels.cuda import sources

FILES = sorted(file.name for file in sources.FOLDER.glob("*.cu"))
ADDED_BY_CUPY = "-ftz=true", "--device-as-default-execution-space"


def compile_log(code, names, architecture):
    _, program = nvrtc.nvrtcCreateProgram(code.encode(), b"kernels.cu", 0, [], [])
    for name in names:
        nvrtc.nvrtcAddNameExpression(program, name.encode())
    headers = f"-I{find_nvidia_header_directory('cudart')}"
    options = *sources.OPTIONS, *ADDED_BY_CUPY, headers, f"-arch={architecture}", "-Xptxas=-v"
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    assert "warning" not in log.decode()
    return log.decode()


def bytes_outside_registers(log):
    found = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores", log)
    return [int(stack) + int(spilled) for stack, spilled in found]


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90", "sm_100"])
@pytest.mark.parametrize("file", FILES)
def test_every_instance_compiles_with_no_spill(file, architecture):
    code, names = sources.source(file), sources.instances(file)
    assert len({name.partition("<")[0] for name in names}) == code.count("__global__")
    outside = bytes_outside_registers(compile_log(code, names, architecture))
    assert len(outside) >= len(names) and not any(outside)  # pow() is listed too


def test_a_spill_would_be_seen():
    code = """__global__ void __launch_bounds__(1024, 2) crowded(volatile float* x) {
      float held[100];
      _Pragma("unroll") for (int i = 0; i < 100; i++) held[i] = x[i];
      _Pragma("unroll") for (int i = 0; i < 100; i++) x[i] = held[99 - i];
    }"""
    assert bytes_outside_registers(compile_log(code, ["crowded"], "sm_80"))[0] > 0
