"""`sketch`: a toy kind. It shortlists rows by a random projection, and re-ranks the shortlist.

None of its arrays or settings is named as another kind's is, so it works only if the operations
follow its declaration.
"""

from functools import partial

import numpy as np
from pydantic import Field

from annforge.indexes.kind import Kind, Params, Searcher
from annforge.kernels import active_kernels
from annforge.runtime.plan import Stage
from annforge.settings import Settings
from annforge.stages.exact import VectorReader
from annforge.stages.first_pass import first_pass
from annforge.stages.metrics import as_compared
from annforge.storage.columns import Column


class SketchParams(Params):
    kind = "sketch"

    sketch_dim: int = Field(8, ge=1, description="Dimensions of a sketch.")


class SketchSearch(Settings):
    shortlist: int = Field(200, ge=1, description="Rows to re-rank.")


class SketchSearcher(Searcher):
    def search(self, queries, k, settings, allowed):
        kernels, manifest = self._kernels, self._manifest
        metric = "ip" if manifest.metric == "ip" else "l2"
        sketches = VectorReader(partial(self._arrays.read, "sketches"), manifest.blocks, metric)
        projected = queries @ kernels.put(self._arrays.read("projection"))
        shortlist = sketches.search(kernels, projected, max(k, settings.shortlist), allowed)
        return self._context.originals().rerank(kernels, queries, shortlist.ids, k)


class Sketch(Kind):
    params, search_params = SketchParams, SketchSearch
    model, search_setting = ("projection",), "shortlist"

    def columns(self, params, source):
        return {
            "originals": Column(source.dim, source.dtype),
            "sketches": Column(params.sketch_dim, np.float32),
        }

    def stored_vectors(self, index):
        return index.arrays.source("originals")

    def resolve_defaults(self, params, source, notices):
        return params.model_copy(update={"sketch_dim": min(params.sketch_dim, source.dim)})

    def plan(self, params, job):
        training = Stage.on_host("train projection", partial(_train, params, job), 1, 2**20)
        return [training, *self.extension(params, job)]

    def extension(self, params, job):
        encoding = Stage("sketch", partial(_encode, job), len(job.blocks), 4 * job.block_bytes)
        return [first_pass(job, sample_rows=0, store=False), encoding]

    def searcher(self, context):
        return SketchSearcher(context)

    def search_range(self, manifest, k):
        return k, max(k, manifest.rows)

    def tuning_grid(self, source):
        return [{"sketch_dim": source.dim // part} for part in (2, 4)]

    def checks(self, index, memory_bytes):
        task, blocks = partial(_wrong_sketches, index), len(index.manifest.blocks)
        own = Stage.on_host("verify sketches", task, blocks, 2**20)
        return [*super().checks(index, memory_bytes), own]

    def histograms(self, index):
        largest = np.abs(index.arrays.read("sketches")).argmax(axis=1)
        return {"Rows, by their largest component": np.bincount(largest)}


def _train(params, job, _):
    directions = job.rng("projection").normal(size=(job.dim, params.sketch_dim))
    job.arrays.put("projection", np.linalg.qr(directions)[0].astype(np.float32))


def _sketches(vectors, metric, projection):
    kernels = active_kernels()
    return kernels.get(as_compared(kernels, vectors, metric)) @ projection


def _encode(job, block):
    start, stop = job.blocks[block]
    vectors = job.source.read(start, stop)
    job.arrays.write("originals", start, vectors)
    job.arrays.write("sketches", start, _sketches(vectors, job.metric, job.model("projection")))


def _wrong_sketches(index, block):
    arrays, (start, stop) = index.arrays, index.manifest.blocks[block]
    vectors, projection = arrays.read("originals", start, stop), arrays.read("projection")
    expected = _sketches(vectors, index.manifest.metric, projection)
    right = np.isclose(arrays.read("sketches", start, stop), expected, atol=1e-4).all(axis=1)
    return [f"row {start + row} has the wrong sketch" for row in np.flatnonzero(~right)]


KIND = Sketch()
