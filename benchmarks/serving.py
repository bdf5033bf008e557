"""Recall for the memory that a server has: a sweep, `tune` beside it, and the compact exports."""

import shutil

import numpy as np

import annforge
from annforge.indexes import kind_named
from annforge.operations.tune import TuneOptions
from annforge.operations.tune.recipes import families
from annforge.storage.sources import open_source

from . import peers
from .measure import ANNFORGE, WHERE, Judge, build_command, flags, our_build, timed

_TARGET, _SHARES, _QUERIES = 0.95, (2, 10, 30), 500
_HOPELESS_RATE = 250  # queries a second


def _judge(data):
    return Judge(np.load(data / "base.npy"), np.load(data / "queries.npy")[:_QUERIES])


def held(judge, format, folder, *settings):
    """The engine's resident bytes, and its recall and rate at each setting."""
    script, listed = f"{format.partition('-')[0]}_hold", ",".join(map(str, settings))
    found = peers.search(script, judge.queries, format, folder, listed)
    recalls = [judge.recall(ids) for ids in found["ids"]]
    return int(found["held"]), recalls, len(judge.queries) / found["seconds"]


def _swept(judge, recipe, folder):
    """Its RAM; its best recall; and its setting and rate where its recall crosses the target."""
    values, curve = recipe.engine.values(10) if recipe.engine.setting else [0], []
    for value in [*values[8 * (values[0] == 1) : -1 : 4], values[-1]]:
        ram, (recall,), (rate,) = held(judge, recipe.format, folder, value)
        curve.append((recall, value, rate, ram))
        levels_off = len(curve) > 1 and recall - curve[-2][0] < (_TARGET - recall) / 3
        if recall >= _TARGET or levels_off or rate < _HOPELESS_RATE:
            break
    recalls, settings, rates, rams = np.array(curve).T
    crossing = (np.exp(np.interp(_TARGET, recalls, np.log(x + 1e-9))) for x in (settings, rates))
    return rams[-1], recalls[-1], *crossing


def serving(data, work, chosen):
    """Whole indexes in their engines: of each family that `tune` knows, the most precise recipe
    within a half, a tenth and a thirtieth of the raw size. Then `tune`'s own choice for each.
    """
    judge, source = _judge(data), data / "base.npy"
    budgets, rows = [judge.base.nbytes // share for share in _SHARES], len(judge.base)
    recipes, best = {}, dict.fromkeys(budgets, 0)
    for family in families(None, open_source(source), TuneOptions()):
        for budget in [*budgets, *[np.inf] * (len(family) == 1)]:
            for recipe in [each for each in family if each.footprint.serving_bytes <= budget][:1]:
                recipes[str(recipe)] = recipe
    built = None
    for name in filter(chosen.wants, sorted(recipes)):
        recipe = recipes[name]
        params = kind_named(recipe.manifest.kind).params(**recipe.params)
        if params != built:
            index = annforge.build(source, work / "index", built := params, overwrite=True, **WHERE)
        shutil.rmtree(work / "out", ignore_errors=True)
        annforge.export(index, recipe.format, work / "out", **recipe.options, **WHERE)
        ram, recall, setting, rate = _swept(judge, recipe, work / "out")
        for budget in budgets:
            best[budget] = max(best[budget], rate * (recall >= _TARGET and ram <= budget))
        yield {
            "recipe": name,
            "RAM a row": float(ram / rows),
            "of its estimate": float(ram / recipe.footprint.serving_bytes),
            "recall": recall,
            "setting": round(setting),
            "queries/s": round(rate),
            "over its estimate": float(rate / recipe.rate(setting)),
        }
    for share, budget in zip(_SHARES, budgets, strict=True):
        if chosen.wants(f"tune {share}"):
            yield {"budget": f"1/{share}", **_tuned(judge, source, work, budget, best[budget])}


def _tuned(judge, source, work, budget, best):
    job = work / f"job-{budget}.toml"
    try:
        report = annforge.tune("auto", source, job, serve_memory=budget, recall=_TARGET, **WHERE)
    except annforge.InputError as error:
        return {"choice": str(error), "the sweep's best": round(best)}
    timed([*ANNFORGE, "run", job, *flags({})])
    format = report["export"]["format"]
    folder = work / f"{job.stem}-{format}"
    setting = next(iter(annforge.info(folder)["search"].values()), 0)
    ram, (recall,), (rate,) = held(judge, format, folder, setting)
    return {
        "choice": report["candidates"][0]["name"],
        "RAM over budget": ram / budget,
        "recall": recall,
        "setting": setting,
        "its estimate": report["candidates"][0]["setting"],
        "queries/s": round(rate),
        "the sweep's best": round(best),
    }


def _faiss_forms(dim):
    """Our kind and flags, Faiss's factory string, and the setting to search with."""
    fast, quarter = {"fast_scan": "true"}, dim // 4
    four_bits, graph = {"n_lists": 1024, "pq_bits": 4, "pq_dim": dim // 2}, {"graph_degree": 32}
    yield "ivf-rabitq", {}, f"RR{dim},IVF1024,RaBitQ", 32
    yield "ivf-rabitq", fast, f"RR{dim},IVF1024,RaBitQfs", 32
    yield "ivf-rabitq", {"bits_per_dim": 4}, f"RR{dim},IVF1024,RaBitQ4", 32
    yield "ivf-rabitq", {"bits_per_dim": 4} | fast, f"RR{dim},IVF1024,RaBitQfs4", 32
    opq = {"n_lists": 1024, "pq_dim": quarter, "opq": "true"}
    yield "ivf-pq", opq, f"OPQ{quarter},IVF1024,PQ{quarter}np", 32
    yield "ivf-pq", four_bits | fast, f"IVF1024,PQ{dim // 2}x4fsr", 32
    yield "ivf-sq", {"quantizer": "hnsw"}, "IVF1024_HNSW32,SQ8", 32
    for storage, codes in ("fp16", "SQfp16"), ("sq8", "SQ8"), ("rabitq4", "RaBitQ4"):
        rotation = f"RR{dim}," * ("RaBitQ" in codes)
        yield "vamana", graph | {"storage": storage}, f"{rotation}HNSW16,{codes}", 128


def compact(data, work, chosen):
    """Faiss's compact forms, as whole builds by each side, searched in Faiss at one setting."""
    judge, source = _judge(data), data / "base.npy"
    for kind, settings, factory, setting in _faiss_forms(judge.base.shape[1]):
        if chosen.wants(factory):
            ours = [our_build(kind, data, work / "index", "faiss", settings).seconds]
            theirs = timed(peers.command("faiss_build", source, work / "peer", factory)).seconds
            for _ in range(2):
                ours.append(
                    timed(build_command(kind, source, work / "index", "faiss", settings)).seconds
                )
            found = [held(judge, "faiss", work / name, setting) for name in ("peer", "index-out")]
            yield {
                "recipe": factory,
                "Faiss s": theirs,
                "our s": float(np.median(ours)),
                "speed-up": float(theirs / np.median(ours)),
                "its recall": found[0][1][0],
                "ours": found[1][1][0],
            }
