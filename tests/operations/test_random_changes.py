"""Random changes, some of them killed and run again, beside a dictionary that does the same."""

import shutil
from contextlib import suppress
from functools import partial
from itertools import count

import numpy as np
import pytest

import annforge
from tests.catalogue import assert_holds, save
from tests.support import embeddings, good_params

VECTORS = embeddings(20_000, 16)[0]


class Killed(BaseException):
    pass


class Model:
    """`rows` maps each id to its vector's number and its shop. So does each of `files`."""

    def __init__(self, folder, kind, seed, as_id, **options):
        self.folder, self.rng, self.as_id = folder, np.random.default_rng(seed), as_id
        self.params, self.options, self.numbers = good_params(kind), options, count()
        self.files, self.path = {}, folder / "index"
        for _ in range(3):
            self.write(self.new_rows(150))
        self.rows = self.table
        self.build(folder / "table", self.path)

    def build(self, source, path):
        options = {"ids": "id", "attributes": ["shop"], "shard_rows": 200} | self.options
        return annforge.build(source, path, self.params, **options)

    @property
    def table(self):
        return {key: row for rows in self.files.values() for key, row in rows.items()}

    def new_row(self):
        return next(self.numbers), "abc"[self.rng.integers(3)]

    def new_rows(self, most):
        return {self.as_id(row[0]): row for row in (self.new_row() for _ in range(most))}

    def some(self, rows, most=20):
        return [
            list(rows)[at] for at in self.rng.permutation(len(rows))[: self.rng.integers(1, most)]
        ]

    def saved(self, rows, path=None):
        numbers, shops = zip(*rows.values(), strict=True)
        path = path or self.folder / f"batch-{next(self.numbers)}.parquet"
        save(path, list(rows), VECTORS[list(numbers)], shop=shops)
        return path

    def write(self, rows, name=None):
        name = name or f"{self.rng.integers(10**6)}.parquet"
        self.files[name] = rows
        self.saved(rows, self.folder / "table" / name)

    def extend(self):
        new = self.new_rows(self.rng.integers(1, 30))
        return partial(annforge.extend, self.path, self.saved(new)), self.rows | new

    def upsert(self):
        new = self.new_rows(3) | {key: self.new_row() for key in self.some(self.rows)}
        new |= {key: (self.rows[key][0], "b") for key in self.some(self.rows, 5)}
        return partial(annforge.extend, self.path, self.saved(new), upsert=True), self.rows | new

    def delete(self):
        gone = self.some(self.rows)
        left = {key: row for key, row in self.rows.items() if key not in gone}
        return partial(annforge.delete, self.path, gone), left

    def delete_where(self):
        left = {key: row for key, row in self.rows.items() if row[1] != "c"}
        return partial(annforge.delete, self.path, where="shop = 'c'"), left

    def sync(self):
        name = self.some(self.files)[0]
        gone, changed = (self.some(self.files[name], 8) for _ in range(2))
        rows = self.files[name] | {key: self.new_row() for key in changed}
        self.write(
            {key: row for key, row in rows.items() if key not in gone} | self.new_rows(2), name
        )
        if self.rng.random() < 0.4:
            self.write(self.new_rows(20))
        return partial(annforge.sync, self.path, self.folder / "table"), self.table

    def merge(self):
        shutil.rmtree(other := self.folder / "other", ignore_errors=True)
        self.build(self.saved(new := self.new_rows(60)), other)
        return partial(
            annforge.merge, self.path, [self.path, other], overwrite=True
        ), self.rows | new

    def step(self):
        moves = [self.sync] * 3 + [self.extend, self.upsert, self.delete, self.delete_where]
        moves += [self.merge] * (not self.options)
        change, expected = moves[self.rng.integers(len(moves))]()
        if self.rng.random() < 0.5:
            with suppress(Killed):
                change(progress=partial(kill, count(), self.rng.integers(20)))
                change = None
            self.check(self.rows if change else expected)
        if change:
            change()
        self.rows = expected
        self.check(expected)

    def check(self, rows):
        numbers, shops = zip(*rows.values(), strict=True)
        assert_holds(
            index := annforge.open(self.path), list(rows), VECTORS[list(numbers)], shop=shops
        )
        found = index.search(VECTORS[:3], 5, where="shop = 'a'").ids.ravel().tolist()
        assert {rows[key][1] for key in found} == {"a"}


def kill(calls, fatal, *_):
    if next(calls) == fatal:
        raise Killed


@pytest.mark.parametrize(
    ("kind", "as_id", "options"),
    [
        ("flat", "p{}".format, {}),
        ("ivf-flat", int, {"partition_by": "shop"}),
        ("ivf-sq", "p{}".format, {}),
        ("ivf-pq", int, {}),
        ("ivf-rabitq", int, {}),
        ("scann", int, {}),
        ("vamana", int, {}),
        ("cagra", "p{}".format, {"split": 2}),
    ],
)
def test_the_index_and_a_dictionary_agree(tmp_path, build_seed, kind, as_id, options):
    model = Model(tmp_path, kind, [build_seed, *kind.encode()], as_id, **options)
    for _ in range(12):
        model.step()
