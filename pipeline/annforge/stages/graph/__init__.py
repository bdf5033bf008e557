"""Graph builds. `indexes/vamana.py` shows one from top to bottom.

`sharding/` is the pipeline that they all run in, and `shard.py` is what it gives an algorithm.
The algorithms are in `pipnn.py`, `insertion.py`, `nn_descent.py`, `cagra.py` and `growth/`.
`repair/` suits a graph to awkward data, and `beam_search.py` searches a finished one.
"""
