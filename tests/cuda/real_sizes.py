"""A script: calls the kernels under real CuPy, and prints what each call launches.

The sizes are those of a real build, and those that the extremes of the parameters lead to. An
argument such as `launch.SHARED_BYTES=1` plants a fault.
"""

from tests.cuda.stub_driver import cupy, launches  # isort: skip

import json
import sys
from functools import partial
from importlib import import_module

import numpy as np

from annforge.kernels import cuda
from annforge.kernels.arrays import AdcTable, CodeLists, Groups, QuantizedVectors, TopK
from annforge.kernels.cuda import fused, sources, tiled

ROWS, LISTS = 8_000_000, 2**20
WIDTHS = 64, 512, 768, 1024, 1536, 2048, 8192  # of lists and beams. A degree of 512 leads to 2,048.


def array(*shape, dtype=np.int32):
    return cupy.empty(shape, dtype)


def calls():
    points, nodes = QuantizedVectors(array(ROWS, 128, dtype="i1"), 128), array(100_000)
    leaves = Groups.in_order(cupy, np.random.default_rng(0).integers(2, 512, 1024))
    block, centroids, coarse = (Groups.in_order(cupy, [n]) for n in (32_768, 2000, LISTS // 128))
    for name, way in (("fused", fused.fused_nearest), ("cublas", tiled.tiled_nearest)):
        yield f"leaves, {name}", partial(way, points, leaves, points, leaves, 6)
        yield f"assignment, {name}", partial(way, points, block, points, centroids, 2)
    queries, vectors = array(1000, 128, dtype="f4"), array(ROWS, 128, dtype="u1")
    for width in WIDTHS:
        lists, graph = cuda.empty_lists(len(nodes), width), array(len(nodes), min(width, 1024))
        best = TopK.empty(cupy, 1000, 10)
        yield f"k {width}", partial(tiled.tiled_nearest, points, centroids, points, coarse, width)
        yield f"prune {width}", partial(cuda.prune, points, lists, lists, min(width, 512), 1.2)
        yield f"add {width}", partial(cuda.add_edges, lists, nodes, lists)
        yield f"reverse {width}", partial(cuda.reverse_edges, lists[:1000], width)
        yield f"renumber {width}", partial(cuda.renumber, lists, nodes, nodes)
        yield f"detours {width}", partial(cuda.count_detours, graph)
        yield f"greedy {width}", partial(cuda.greedy_search, points, graph, nodes, graph, 8, width)
        yield (
            f"beam {width}",
            partial(cuda.beam_search, queries, vectors, graph.view("u4"), 0, width, False, best),
        )
    yield (
        "sums",
        partial(
            cuda.sum_by_label, array(ROWS // 8, 4096, dtype="u1"), array(ROWS // 8), LISTS // 4
        ),
    )
    for subspaces in (16, 43, 44, 48, 86, 88, 96, 172, 192, 1024):
        for dtype in ("float32", "float16", "uint8"):
            lists = CodeLists(
                array(LISTS + 1, dtype="i8"),
                array(ROWS, dtype="i8"),
                array(1000, subspaces, dtype="u1"),
            )
            adc = AdcTable(
                array(1, subspaces, 256, dtype="f4"), array(9, subspaces, dtype="f4"), False, dtype
            )
            asked, probes = array(1000, subspaces, dtype="f4"), TopK.empty(cupy, 1000, 2048)
            yield (
                f"scan {subspaces} {dtype}",
                partial(cuda.scan_lists, lists, adc, asked, probes, best),
            )


if __name__ == "__main__":
    for fault in sys.argv[1:]:
        module, name, value = fault.replace("=", ".").split(".")
        setattr(import_module(f"annforge.kernels.cuda.{module}"), name, eval(value))
    tiled.products = lambda a, b: array(*a.shape[:2], b.shape[1], dtype="f4")  # cuBLAS is absent
    found = {}
    for title, call in calls():
        launches.clear()
        call()
        found[title] = [
            each for each in launches if each[0].partition("<")[0] in sources.declarations()
        ]
    print(json.dumps(found))
