"""The kernels for NVIDIA GPUs: cuBLAS products through CuPy, and the CUDA C in this folder."""

# ruff: noqa: F401
# mypy: implicit-reexport
# The `Kernels` protocol lists what this module must have, and mypy holds it to that.
import cupy as xp

from .anisotropic import soar, to_bfloat16
from .edges import add_edges, empty_lists, prune, reach, renumber, reverse_edges
from .greedy_search import count_detours, greedy_search
from .leaves import nearest_in_leaves
from .nearest import nearest
from .quantize import pq_biases, pq_encode, pq_seeds, pq_sums, sq_encode
from .rabitq import multiply, rabitq_encode, rotate, scan_rabitq
from .rows import (
    dot_by_label,
    extent,
    fastest_scale,
    group_by_label,
    look_up,
    scalar_quantize,
    squared_norms,
    sum_by_label,
    take,
)
from .scan import interleave_codes, scan_lists, scan_rows
from .search import beam_search, beam_walk, exact_search, rerank
from .transfer import for_each, get, put, stream


def use_threads(count: int) -> None:
    """Each task feeds the GPU from its own thread."""
