"""annforge removes only what it wrote, and a stopped job's tasks cannot reach a later job."""

import os
import shutil
import signal
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import annforge
from annforge import FlatParams, InputError
from annforge.storage import receipts, segments
from tests.support import digest, embeddings, stored

BASE = embeddings(400)[0]
JOB = """kind = "flat"\nsource = "{0}/base.npy"\nindex = "{0}/index"\noverwrite = true
export.faiss = "{0}/out"
publish = {{ path = "{0}/served", formats = ["faiss"], keep_index = true, keep = 1 }}"""


def plant(*files):
    for file in map(Path, files):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("mine")
    return lambda: all(Path(file).read_text() == "mine" for file in files)


class Straggler:
    """Holds a job's first write in some stage, stops the job, and lets the write go on later."""

    def __init__(self, monkeypatch, stage, nth=1):
        self._stage, self._left, self._armed = stage, nth, False
        self._free, self.thread = threading.Event(), None
        signal.signal(signal.SIGUSR1, signal.default_int_handler)  # SIGINT may be ignored
        for module, name in ((segments, "write_soon"), (receipts, "replacing")):
            monkeypatch.setattr(module, name, self._holding(getattr(module, name)))

    def _holding(self, write):
        def held(*arguments, **more):
            if self._armed and threading.current_thread() is not (main := threading.main_thread()):
                self._armed, self.thread = False, threading.current_thread()
                threading.Timer(0.05, signal.pthread_kill, (main.ident, signal.SIGUSR1)).start()
                assert self._free.wait(60)
            return write(*arguments, **more)

        return held

    def progress(self, stage, done, total):
        self._left -= stage == self._stage and done == 0
        self._armed |= self._left == 0 and self.thread is None

    def let_go(self):
        self._free.set()
        self.thread.join(60)


STAGES = [("read", 1), ("write faiss", 1), ("write faiss", 2), ("copy index", 1)]


@pytest.mark.parametrize(("stage", "nth"), STAGES)
def test_a_task_of_a_stopped_job_touches_no_later_one(tmp_path, monkeypatch, stage, nth):
    """The later job has other rows, in a file of the same size and time."""
    (job := tmp_path / "job.toml").write_text(JOB.format(work := tmp_path / "work"))
    straggler = Straggler(monkeypatch, stage, nth)
    for rows, progress in ((BASE, straggler.progress), (BASE[::-1], None)):
        shutil.rmtree(work, ignore_errors=True)
        work.mkdir()
        np.save(work / "base.npy", rows)
        os.utime(work / "base.npy", (5, 5))
        with suppress(KeyboardInterrupt):
            annforge.run(job, progress=progress)
    before = digest(work)
    straggler.let_go()
    assert digest(work) == before
    np.testing.assert_array_equal(stored(annforge.open(work / "index"), "vectors"), BASE[::-1])


def test_a_live_job_whose_folder_is_taken_away_leaves_the_next_one_alone(tmp_path):
    path = tmp_path / "index"

    def replace_it(stage, done, total):
        if done == total:
            shutil.rmtree(path)
            annforge.build(BASE[:7], path, FlatParams())

    with pytest.raises(OSError, match="was removed, or taken over"):
        annforge.build(BASE, path, FlatParams(), progress=replace_it)
    assert annforge.verify(path)["ok"] and annforge.info(path)["rows"] == 7


def test_files_that_were_put_among_ours_outlive_rebuilds(cli, tmp_path):
    Path("job.toml").write_text(JOB.format(tmp_path))
    np.save("base.npy", BASE)
    cli("run job.toml")
    version = "served/versions/000001"
    intact = plant(
        "index/annforge-1/notes.txt",
        "index/annforge-1/vectors/notes.txt",
        "index/annforge-2/vectors/c.0.0",
        "index/annforge-scratch/notes.txt",
        ".out.annforge-partial/notes.txt",
        f"{version}/notes.txt",
        f"{version}/faiss/notes.txt",
        f"{version}/index/annforge-1/vectors/notes.txt",
        "served/versions/000002/faiss/index.faiss",
    )
    for rows in (300, 200):
        np.save("base.npy", BASE[:rows])
        assert cli("run job.toml").status == 0 and intact()
    assert annforge.info("served/current/index")["rows"] == 200
    assert {Path(name).name for name in digest(version)} == {"notes.txt"}
    assert sorted(os.listdir("served/versions")) == ["000001", "000002", "000004"]
    assert not Path("index/annforge-1/vectors/c.0.0").exists()


@pytest.mark.parametrize("name", ["current.json", "current", ".current"])
def test_a_file_with_a_pointers_name_is_not_replaced(cli, tmp_path, name):
    Path("job.toml").write_text(JOB.format(tmp_path))
    np.save("base.npy", BASE)
    intact, ran = plant(f"served/{name}"), cli("run job.toml")
    assert ran.status == 2 and f"holds {name}" in ran.err and intact()


def test_a_lost_pointer_never_leads_to_a_version_being_written_over(cli, tmp_path):
    Path("job.toml").write_text(JOB.format(tmp_path).replace("keep = 1", "keep = 2"))
    np.save("base.npy", BASE)
    cli("run job.toml")
    before = digest("served/versions/000001")
    Path("served/current.json").write_text("{")
    np.save("base.npy", BASE[:9])
    assert cli("run job.toml").status == 0
    assert digest("served/versions/000001") == before
    assert annforge.info("served/current/index")["rows"] == 9


@pytest.mark.parametrize("name", ["vectors/notes.txt", "vectors/more/notes.txt", "notes.txt"])
def test_a_second_ingest_refuses_a_folder_that_has_gained_a_file(tmp_path, name):
    annforge.ingest(BASE, tmp_path / "out")
    intact = plant(tmp_path / "out" / name)
    with pytest.raises(InputError, match=f"holds {name}, which annforge did not write"):
        annforge.ingest(BASE, tmp_path / "out", overwrite=True)
    assert intact()


def test_an_output_inside_the_source_is_refused(cli):
    os.mkdir("data"), np.save("data/base.npy", BASE)
    Path("job.toml").write_text('kind="flat"\nsource="data"\nindex="index"\npublish="data/served"')
    for line in ("build flat data index --export faiss=data/out", "run job.toml"):
        ran = cli(line)
        assert ran.status == 2 and "inside the source" in ran.err and not os.path.exists("index")
    assert cli("build flat data index --export faiss=data/_out").status == 0
    assert "inside the source" in cli("export index faiss data/out").err
