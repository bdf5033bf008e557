"""The shuffle gives the same messages by either route, and its files go once they are read."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from annforge.runtime.budget import Budget
from annforge.runtime.plan import Stage
from annforge.runtime.runner import ThreadRunner
from annforge.stages.shuffle import receiving
from annforge.storage import shuffle as shuffle_module
from annforge.storage.scratch import Scratch
from annforge.storage.shuffle import Shuffle

READERS = 5
SIZES = st.lists(st.integers(0, 9), min_size=READERS, max_size=READERS)  # of one batch
WRITERS = st.lists(st.lists(SIZES, max_size=2), min_size=1, max_size=6)
COMBINED_BYTES = st.sampled_from([None, 100, 700, 10_000])  # None: nothing is combined


def shuffled(folder, writers, combined_bytes, send, read):
    shuffle = Shuffle(Scratch(folder), "rows", len(writers), READERS, 400 * len(writers))

    def sending(writer):
        for batch, sizes in enumerate(writers[writer]):
            send(shuffle, writer, batch, sizes)

    with pytest.MonkeyPatch.context() as patch:
        if combined_bytes:
            patch.setattr(shuffle_module, "_MOST_RANGES_ON_DISK", 0)
            patch.setattr(shuffle_module, "_COMBINED_BYTES", combined_bytes)
        reading = Stage.on_host("read", lambda _, inbox: read(inbox), READERS, 0)
        plan = [Stage.on_host("send", sending, len(writers), 0), *receiving(reading, shuffle)]
        assert len(plan) == 2 + bool(combined_bytes)
        return ThreadRunner(Budget(2**30), None).run(plan).summaries[-READERS:]


@given(WRITERS, COMBINED_BYTES, st.integers(1, 12))
def test_a_reader_gets_its_rows_in_even_batches(tmp_path_factory, writers, combined_bytes, most):
    sent = {}

    def send(shuffle, writer, batch, sizes):
        rows = 1000 * writer + 100 * batch + np.arange(2 * sum(sizes)).reshape(-1, 2)
        readers = np.random.default_rng(writer).permutation(np.repeat(range(READERS), sizes))
        shuffle.send_rows(writer, readers, {"rows": rows}, batch)
        sent[writer, batch] = rows, readers

    def read(inbox):
        return [batch["rows"].tolist() for batch in inbox.batches(most)]

    found = shuffled(tmp_path_factory.mktemp("scratch"), writers, combined_bytes, send, read)
    for reader, batches in enumerate(found):
        parts = (rows[readers == reader] for rows, readers in map(sent.get, sorted(sent)))
        expected = [row for part in parts for row in part.tolist()]
        assert [row for batch in batches for row in batch] == expected
        assert len(batches) == -(-len(expected) // most)
        assert all(len(batch) <= most for batch in batches)


@given(WRITERS, COMBINED_BYTES)
def test_a_message_has_arrays_of_any_lengths(tmp_path_factory, writers, combined_bytes):
    def message(writer, batch, size):
        names = np.full(size // 2, b"x" * (writer + 1))
        return {"names": names, "edges": np.full((size, 3), batch, np.uint16)}

    def send(shuffle, writer, batch, sizes):
        shuffle.send(writer, (message(writer, batch, size) for size in sizes), batch)

    found = shuffled(tmp_path_factory.mktemp("scratch"), writers, combined_bytes, send, list)
    for reader, messages in enumerate(found):
        expected = [
            message(writer, batch, sizes[reader])
            for writer, batches in enumerate(writers)
            for batch, sizes in enumerate(batches)
            if sizes[reader]
        ]
        np.testing.assert_equal(messages, expected)
