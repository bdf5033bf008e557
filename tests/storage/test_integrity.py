"""Damage and change are noticed, and the remedy that a message gives is one."""

import json
import os
import shutil
import threading
from contextlib import suppress
from pathlib import Path

import google_crc32c
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import annforge
from annforge import DamagedIndexError, FlatParams, InputError
from annforge.errors import DamagedScratchError
from annforge.storage import scratch as scratch_module
from annforge.storage.checksums import checksum, combined
from annforge.storage.index import open_index
from annforge.storage.scratch import Scratch
from tests import failures
from tests.support import LOSSY, PARAMS, contents, digest, embeddings, entries, good_params, stored

BASE, QUERIES = embeddings(1200, queries=20)
OTHER = np.concatenate([BASE[:500], BASE[500:700][::-1], BASE[700:]])  # with the same ends


def save(file, rows):
    """As a copy that keeps times would: neither its size nor its time shows a change."""
    np.save(file, rows)
    os.utime(file, (5, 5))
    return file


def flip(file, at=-1):
    data = bytearray(Path(file).read_bytes())
    data[at] ^= 1
    Path(file).write_bytes(data)


@given(st.lists(st.binary(max_size=300)))
def test_checksums_of_parts_combine(parts):
    assert combined((checksum(part), len(part)) for part in parts) == checksum(b"".join(parts))


def test_a_long_array_has_the_checksum_that_zarr_expects():
    data = np.random.default_rng(0).bytes(2**20 + 3)
    assert checksum(data[5:], checksum(data[:5])) == google_crc32c.value(data)


def test_no_flipped_bit_changes_a_manifest_or_a_record_unseen(build, tmp_path):
    out = tmp_path / "out"
    path = build(BASE[:9], FlatParams(), exports={"faiss": out}).path
    for file in (path / "zarr.json", out / "annforge-export.json"):
        whole = file.read_bytes()
        for at in range(len(whole)):
            file.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
            with suppress(InputError):  # a format version that is too new
                if annforge.verify(file.parent)["ok"]:
                    assert json.loads(file.read_bytes()) == json.loads(whole)
        file.write_bytes(whole)


def test_a_chunk_in_the_wrong_place_is_damage(build, tmp_path):
    index, other = (build(rows, FlatParams(), shard_rows=600) for rows in (BASE, OTHER))
    annforge.ingest(BASE, tmp_path / "a"), annforge.ingest(OTHER, tmp_path / "b")
    chunks = index.path / "annforge-1/vectors"
    for folder, wrong, place in (
        (index.path, chunks / "c.0.0", chunks / "c.1.0"),
        (index.path, other.path / "annforge-1/vectors/c.1.0", chunks / "c.1.0"),
        (tmp_path / "a", tmp_path / "b/vectors/c.0.0", tmp_path / "a/vectors/c.0.0"),
    ):
        shutil.copy(wrong, place)
        assert annforge.verify(folder)["problems"] == [f"{place} fails its checksum"]
    with pytest.raises(DamagedIndexError, match=r"c\.1\.0"):
        annforge.search(index.path, QUERIES)


@given(st.lists(st.integers(0, 40), min_size=1, max_size=4), st.data())
def test_any_range_of_scratch_is_right_or_refused(tmp_path_factory, sizes, data):
    scratch, rows = Scratch(tmp_path_factory.mktemp("scratch")), np.arange(sum(sizes) + 1)
    start = data.draw(st.integers(0, len(rows) - 1))
    piece = [("file", start, stop := data.draw(st.integers(start + 1, len(rows))))]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scratch_module, "_PAGE", 28)
        patch.setattr(scratch_module, "_FIRST_READ", 200)
        parts = np.split(rows, np.cumsum(sizes))
        scratch.save_stream("file", {"rows": (rows.dtype, rows.shape)}, parts)
        assert scratch.gather(piece)["rows"].tolist() == list(range(start, stop))
        whole = (scratch.folder / "file").read_bytes()
        flip(
            scratch.folder / "file",
            whole.index(b"\n") + 1 + data.draw(st.integers(0, 7)) + 8 * start,
        )
        (scratch.folder / "other").write_bytes(whole)
        for name in ("file", "other", "absent"):
            with pytest.raises(DamagedScratchError):
                scratch.gather([(name, start, stop)])


HARMS = {
    "zeroed": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "lost": Path.unlink,
    "cut short": lambda file: os.truncate(file, file.stat().st_size // 2),
    "flipped": lambda file: flip(file, file.stat().st_size // 2),
}


def unfinished_files(folder):
    patterns = "index/annforge-scratch/**/*", "index/annforge-???*/*/*", "out/.*partial/*/**/*"
    return sorted({f for pattern in patterns for f in folder.glob(pattern) if f.is_file()})


@pytest.mark.parametrize("kind", PARAMS)
def test_a_job_makes_its_damaged_files_again(tmp_path, kind):
    """It is stopped as each stage ends, and some of its files are harmed in turn."""
    expected, stages = failures.undisturbed(tmp_path / "calm", kind)
    failures.with_older_index(folder := tmp_path / "rough")
    struck, rng = [], np.random.default_rng(0)

    def stop(_):
        raise KeyboardInterrupt

    for turn in range(len(stages) + 1):
        with suppress(KeyboardInterrupt):
            failures.build_in(folder, kind, progress=failures.Saboteur(struck, stop, after=99))
            break
        for thread in threading.enumerate():  # Ctrl-C leaves tasks running, and renaming files
            if thread.name.startswith("annforge-task"):
                thread.join()
        files = [file for file in unfinished_files(folder) if file.name != "job.json"]
        for file in rng.permutation(files)[:2]:
            list(HARMS.values())[turn % len(HARMS)](file)
    assert set(struck) == stages and failures.result_in(folder) == expected


@pytest.mark.parametrize("harm", HARMS)
def test_scratch_that_is_harmed_under_a_running_job_is_made_again(build, tmp_path, caplog, harm):
    def strike(stage, done, total):
        if (stage, done) == ("merge", 0) and "redoing" not in caplog.text:
            HARMS[harm](next(tmp_path.glob("*/annforge-scratch/*/runs.sent-0-0")))

    calm, rough = (
        build(BASE, good_params("ivf-flat"), shard_rows=600, progress=each)
        for each in (None, strike)
    )
    assert contents(rough) == contents(calm) and "redoing from 'encode'" in caplog.text


def test_a_job_that_died_as_it_committed_is_not_done_again(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("annforge.storage.index.StoredIndex.commit", lambda _: 1 / 0)
        annforge.build(BASE, tmp_path, FlatParams())
    told = []
    annforge.build(BASE, tmp_path, FlatParams(), progress=lambda *each: told.append(each))
    assert told == [("read", 1, 1)] and annforge.verify(tmp_path)["ok"]


@pytest.mark.parametrize("kind", LOSSY)
def test_changed_rows_are_noticed_wherever_a_source_is_read_again(tmp_path, kind):
    source, more = (
        save(tmp_path / "base.npy", BASE),
        {"reordering_bf16": False} if kind == "scann" else {},
    )
    index = annforge.build(source, tmp_path / "index", good_params(kind, **more), shard_rows=500)
    index, second = (
        annforge.extend(index, save(tmp_path / "more.npy", QUERIES)),
        tmp_path / "second",
    )
    annforge.build(BASE[:300] + 1, second, good_params(kind, **more))
    right = index.search(BASE[500:700], 1, refine=20).ids
    save(source, OTHER)
    for opened in (index, annforge.open(index.path, source=np.concatenate([OTHER, QUERIES]))):
        with pytest.raises(InputError, match="does not hold the vectors"):
            opened.search(BASE[500:700], 1, refine=20)
        with pytest.raises(InputError, match="does not hold the vectors"):
            opened.evaluate(QUERIES)
    notices = annforge.merge(tmp_path / "b", [index, second]).info()["notices"]
    assert f"the source of {index.path} is gone or has changed" in str(notices)
    moved = annforge.open(index.path, source=BASE.astype(np.float64))
    np.testing.assert_array_equal(moved.search(BASE[500:700], 1, refine=20).ids, right)
    notices = annforge.merge(tmp_path / "c", [moved, second]).info()["notices"]
    assert f"the source of {index.path}" not in str(notices)


def test_a_source_that_differs_between_two_passes_is_refused_once(build, tmp_path):
    source, path = save(tmp_path / "base.npy", BASE), tmp_path / "index"

    def change(stage, done, total):
        if stage == "encode":
            save(source, BASE if done == total else OTHER)

    with pytest.raises(InputError, match="changed while it was read; run this again"):
        annforge.build(source, path, good_params("ivf-flat"), progress=change)
    again = annforge.build(source, path, good_params("ivf-flat"))
    assert contents(again) == contents(build(BASE, good_params("ivf-flat")))


def test_up_to_date_depends_on_content(cli):
    line = "build flat base.npy index --ids ids.npy --on-bad-row skip --export faiss=out"
    holed, ids = BASE.copy(), np.arange(1200)
    holed[7] = np.nan
    save("base.npy", holed), save("ids.npy", ids)
    cli(line)
    save("base.npy", holed), save("ids.npy", ids)
    assert "already has this job's result" in (said := cli(line).err) and "up to date" in said
    for file, values in (("base.npy", BASE), ("base.npy", OTHER), ("ids.npy", ids[::-1])):
        before = digest("out")["index.faiss"]
        save(file, values)
        assert "pass --overwrite" in cli(line).err
        assert cli(line, "--overwrite").status == 0 and digest("out")["index.faiss"] != before
    np.testing.assert_array_equal(stored(annforge.open("index"), "vectors"), OTHER)
    shutil.rmtree("index"), save("base.npy", BASE)
    before = digest("out")["index.faiss"]
    assert "up to date" not in cli(line).err and digest("out")["index.faiss"] != before
    shutil.rmtree("index"), os.utime("base.npy")
    assert "up to date" in cli(line).err


def test_unfinished_work_is_dropped_when_its_source_changes_unseen(tmp_path):
    source, path = save(tmp_path / "base.npy", BASE), tmp_path / "index"

    def stop(stage, done, total):
        if done == total:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        annforge.build(source, path, FlatParams(), progress=stop)
    index = annforge.build(save(source, OTHER), path, FlatParams())
    np.testing.assert_array_equal(stored(index, "vectors"), OTHER)


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("file", ["zarr.json", "annforge-1/zarr.json", "annforge-1/vectors/c.0.0"])
def test_the_advised_command_repairs_an_index(cli, file, harm):
    np.save("base.npy", BASE)
    cli(line := "build flat base.npy index")
    before = contents(annforge.open("index"))
    HARMS[harm](Path("index", file))
    assert cli("verify index").status == 1
    if file != "annforge-1/zarr.json":
        assert "build it again with --overwrite" in cli("search index base.npy --out r.npz").err
    assert cli(line + " --overwrite" * (file == "zarr.json")).status == 0
    assert cli("verify index").status == 0 and entries("index") == [
        "annforge-2",
        "zarr.json",
    ]
    assert contents(annforge.open("index")) == before


@pytest.mark.parametrize("file", ["zarr.json", "annforge-1/vectors/c.0.0"])
def test_a_damaged_index_is_not_extended_or_begun_anew(cli, file):
    Path("job.toml").write_text('kind="flat"\nsource="day.npy"\nindex="index"\nextend=true')
    np.save("day.npy", BASE), cli("run job.toml"), np.save("day.npy", QUERIES)
    os.remove(f"index/{file}")
    before, ran = digest("index"), cli("run job.toml --overwrite")
    assert ran.status == 2 and "from all its sources" in ran.err and digest("index") == before


def test_a_damaged_version_is_published_again_and_damage_is_never_copied(cli):
    job = 'kind="flat"\nsource="base.npy"\nindex="index"\n'
    Path("job.toml").write_text(job + 'publish={path="served",formats=["faiss"],keep_index=true}')
    np.save("base.npy", BASE), cli("run job.toml")
    for version, file in enumerate(("faiss/index.faiss", "index/annforge-1/vectors/c.0.0"), 2):
        flip(f"served/current/{file}")
        assert "a new version is published" in cli("run job.toml").err
        assert os.readlink("served/current") == f"versions/00000{version}"
    Path("job.toml").write_text(job + 'publish="other"')

    def strike(stage, done, total):
        if (stage, done) == ("copy index", 0):
            flip(open_index("index").segments["vectors"][0].file(0))

    with pytest.raises(DamagedIndexError):
        annforge.run("job.toml", progress=strike)
    assert not os.path.lexists("other/current")


def test_an_export_whose_record_still_names_its_files_is_made_again(build, tmp_path):
    index = build(BASE, FlatParams(), exports={"faiss": (out := tmp_path / "out")})
    flip(record := out / "annforge-export.json", -4)
    assert annforge.verify(out)["problems"] == [f"{record} is damaged"]
    annforge.export(index, "faiss", out)
    assert annforge.verify(out)["ok"]
    record.write_text("{")
    with pytest.raises(InputError, match="remove the folder"):
        annforge.export(index, "faiss", out, overwrite=True)
