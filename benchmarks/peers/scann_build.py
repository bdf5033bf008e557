"""ScaNN's own build, from a .npy file to its files: BASE DIR SETTINGS, the last as JSON.

The settings are annforge's parameters, so that both sides do the same work.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import scann

base = np.load(sys.argv[1]).astype(np.float32)
folder = sys.argv[2]
settings = json.loads(sys.argv[3])
metric, leaves, soar = settings["metric"], settings["n_leaves"], settings["soar_lambda"]
if metric == "cosine":
    base /= np.linalg.norm(base, axis=1, keepdims=True)
builder = scann.scann_ops_pybind.builder(
    base, 10, "squared_l2" if metric == "l2" else "dot_product"
)
builder.set_n_training_threads(os.cpu_count())
anisotropic, threshold = {}, float("nan")
if metric != "l2":
    anisotropic = {"soar_lambda": soar, "overretrieve_factor": 2.0}
    if settings["partitioning_eta"] != 1:
        anisotropic["avq"] = settings["partitioning_eta"]
    threshold = 0.2 * float(np.median(np.linalg.norm(base[:10_000], axis=1)))
builder.tree(
    leaves,
    min(leaves, 20),
    training_sample_size=settings["kmeans_n_rows_train"],
    training_iterations=settings["kmeans_n_iters"],
    **anisotropic,
)
builder.score_ah(
    settings["pq_dim"],
    anisotropic_quantization_threshold=threshold,
    training_sample_size=settings["pq_n_rows_train"],
    training_iterations=settings["pq_train_iters"],
    hash_type={4: "lut16", 8: "lut256"}[settings["pq_bits"]],
)
if settings["reordering_bf16"]:
    builder.reorder(100, quantize=scann.ReorderType.BFLOAT16)
config = builder.create_config()
if metric == "l2" and soar:  # the builder refuses SOAR for L2, but the library does it
    spilling = (
        "database_spilling { spilling_type: TWO_CENTER_ORTHOGONALITY_AMPLIFIED "
        f"orthogonality_amplification_lambda: {soar} }}"
    )
    config = config.replace("partitioning {", f"partitioning {{ {spilling}", 1)
Path(folder).mkdir(parents=True)
searcher = scann.scann_ops_pybind.create_searcher(base, config, os.cpu_count())
searcher.serialize(folder, relative_path=True)
