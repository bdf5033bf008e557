"""The kernels for CPUs: serial Numba loops that release the GIL, spread over one thread pool."""

# ruff: noqa: F401
# mypy: implicit-reexport
# The `Kernels` protocol lists what this module must have, and mypy holds it to that.
import numpy as xp

from .anisotropic import soar, to_bfloat16
from .edges import add_edges, empty_lists, renumber, reverse_edges
from .exact import exact_search, rerank, scan_rows
from .fast_scan import interleave_codes
from .greedy_search import count_detours, greedy_search
from .labels import dot_by_label, group_by_label, look_up, sum_by_label
from .leaves import nearest_in_leaves
from .nearest import nearest
from .points import extent, fastest_scale, get, put, scalar_quantize, squared_norms, stream, take
from .prune import prune
from .quantize import pq_encode, pq_seeds, pq_sums, sq_encode
from .rabitq import rabitq_encode, scan_rabitq
from .rotate import multiply, rotate
from .scan import pq_biases, scan_lists
from .threads import for_each, use_threads
from .traverse import beam_search, beam_walk, reach
