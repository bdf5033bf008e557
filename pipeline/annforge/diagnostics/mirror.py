"""A device's kernels, made to take and give NumPy arrays, so that one check suits every device."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import Groups, ScalarQuantizer
from ..kernels.packed_edges import Edges


class Mirror:
    """Each call runs twice, and must give the same bytes. The kernels' names are added to `ran`."""

    def __init__(self, kernels: Kernels, ran: set[str]) -> None:
        self.device, self._ran = kernels, ran

    def __getattr__(self, name: str) -> Callable[..., Any]:
        self._ran.add(name)
        return partial(self._call_twice, name)

    def _call_twice(self, name: str, *arguments: Any) -> Any:
        (result, changed), again = self._call(name, arguments), self._call(name, arguments)
        plain = [each.packed if isinstance(each, Edges) else each for each in (result, *again)]
        np.testing.assert_equal([plain[0], changed], plain[1:], f"{name} does not repeat itself")
        _each_array(arguments, lambda array: np.copyto(array, changed[id(array)]), {})
        return result

    def _call(self, name: str, arguments: tuple[Any, ...]) -> tuple[Any, dict[int, Any]]:
        """The result, and what each argument holds afterwards."""
        sent: dict[int, Any] = {}

        def send(array: Any) -> Any:
            return sent.setdefault(id(array), self.device.put(array.copy()))

        def fetch(array: Any) -> Any:
            return array if isinstance(array, np.ndarray) else self.device.get(array)

        result = getattr(self.device, name)(*_each_array(arguments, send, {}))
        return _each_array(result, fetch, {}), {key: fetch(each) for key, each in sent.items()}


def _each_array(value: Any, change: Callable[[Any], Any], done: dict[int, Any]) -> Any:
    """With its device arrays changed. What was one object stays one, as kernels look for that."""
    if id(value) not in done:
        if isinstance(value, Groups):
            new: Any = value._replace(members=_each_array(value.members, change, done))
        elif isinstance(value, Edges):
            new = Edges(_each_array(value.packed, change, done))
        elif isinstance(value, tuple) and not isinstance(value, ScalarQuantizer):
            new = getattr(value, "_make", tuple)([_each_array(v, change, done) for v in value])
        else:
            new = change(value) if getattr(value, "ndim", 0) else value
        done[id(value)] = new
    return done[id(value)]
