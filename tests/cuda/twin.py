"""Notes each distinct call that annforge makes of the stand-in. As a script, repeats them on CuPy.

Real CuPy must take each call, and give an array of the same type, shape and layout.
"""

import json
import operator
import sys
from functools import wraps

import numpy as np

_NOT_CALLS = {"__init__", "__len__", "__array__", "__iter__", "__reduce__", "set", "__matmul__"}
_SIZED_BY_THEIR_DATA = {"flatnonzero", "bincount", "unique", "repeat"}


def noting_calls(monkeypatch, stand_in):
    """Gives a dict that fills with the calls, by their place in the code and their types."""
    calls = {}

    def noted(name, function):
        @wraps(function)
        def call(*arguments, **options):
            result, caller = function(*arguments, **options), sys._getframe(1)
            if "/annforge/" in caller.f_code.co_filename:
                place = f"{caller.f_code.co_filename.rpartition('/annforge/')[2]}:{caller.f_lineno}"
                given = _described(arguments), {k: _described(v) for k, v in options.items()}
                types = [(each.dtype, each.ndim) for each in arguments if hasattr(each, "get")]
                calls[repr((place, name, types))] = place, name, *given, _described(result)
            return result

        return call

    for name, function in vars(stand_in.functions).items():
        if getattr(function, "__module__", "") == "cupy.functions" and name[0] != "_":
            monkeypatch.setattr(stand_in, name, noted(name, function))
    for name, method in list(vars(stand_in.ndarray).items()):
        if callable(method) and name not in _NOT_CALLS:
            monkeypatch.setattr(stand_in.ndarray, name, noted(f".{name}", method))
    return calls


def _described(value):
    """As JSON, with no array's values."""
    if hasattr(value, "__cuda_array_interface__"):
        held = value.values
        return {"device": [held.shape, held.dtype.str, held.strides], "c": held.flags.c_contiguous}
    if isinstance(value, np.ndarray):
        return {"host": [value.shape, value.dtype.str]}
    if isinstance(value, np.generic):
        return {"scalar": [value.dtype.str, value.item()]}
    if isinstance(value, np.dtype | type):
        return {"dtype": np.dtype(value).str}
    if isinstance(value, slice):
        return {"slice": _described([value.start, value.stop, value.step])}
    if isinstance(value, tuple | list):
        return {"list" if isinstance(value, list) else "tuple": list(map(_described, value))}
    return {"ellipsis": None} if value is ... else value


def _made(cupy, described):
    if not isinstance(described, dict):
        return described
    kind, value = next(iter(described.items()))
    if kind == "device":
        shape, dtype, strides = value
        size = 8 + sum(max(0, n - 1) * abs(step) for n, step in zip(shape, strides, strict=True))
        return cupy.ndarray(tuple(shape), dtype, cupy.cuda.alloc(size), tuple(strides))
    if kind in ("tuple", "list"):
        return {"tuple": tuple, "list": list}[kind](_made(cupy, each) for each in value)
    return {
        "host": lambda: np.zeros(*value),
        "scalar": lambda: np.dtype(value[0]).type(value[1]),
        "dtype": lambda: np.dtype(value),
        "slice": lambda: slice(*_made(cupy, value)),
        "ellipsis": lambda: ...,
    }[kind]()


def _real(cupy, name):
    if not name.startswith("."):
        return getattr(cupy, name)
    if name.startswith(".__r") and name != ".__rshift__":
        return lambda own, other: getattr(operator, f"__{name[4:]}")(other, own)
    is_operator = name.startswith(".__") and hasattr(operator, name[1:])
    return getattr(operator if is_operator else cupy.ndarray, name[1:])


def _differences(cupy, name, arguments, options, expected):
    masked = name in (".__getitem__", ".__setitem__") and "|b1" in json.dumps(arguments["tuple"][1])
    if masked and name == ".__setitem__":
        return None  # the number of values must match a mask that the stub does not hold
    try:
        given = {key: _made(cupy, value) for key, value in options.items()}
        result = _real(cupy, name)(*_made(cupy, arguments), **given)
    except Exception as error:
        return f"raises {error!r}"
    if not (isinstance(expected, dict) and "device" in expected):
        return None
    found = {"dtype": result.dtype.str, "shape": list(result.shape), "c": result.flags.c_contiguous}
    wanted = {"dtype": expected["device"][1], "shape": expected["device"][0], "c": expected["c"]}
    compared = ["dtype"] if masked or name in _SIZED_BY_THEIR_DATA else found
    wrong = any(found[key] != wanted[key] for key in compared)
    return f"gives {found}, not {wanted}" if wrong else None


if __name__ == "__main__":
    from tests.cuda.stub_driver import cupy

    problems = ((call[:2], _differences(cupy, *call[1:])) for call in json.load(sys.stdin))
    print(json.dumps([" ".join([*call, problem]) for call, problem in problems if problem]))
