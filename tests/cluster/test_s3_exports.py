"""Many tasks upload the parts of one exported file."""

import re
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import annforge
from annforge.storage import remote, uploads
from annforge.storage import s3 as requests
from annforge.storage.export_folder import RECORD
from annforge.storage.files import listing, location_of, names_in
from tests.cluster.components import running, wait_until
from tests.cluster.test_s3 import downloaded, on_both_servers
from tests.nights import a_reader_sees_whole_versions
from tests.support import cut_exports, digest, embeddings, exports_of, good_params

pytestmark = pytest.mark.xdist_group("s3")
PART = 5 * 2**20  # the least that either server takes


@pytest.fixture
def flat(build, monkeypatch):
    """Builds an index whose export has four parts."""
    cut_exports(monkeypatch, PART)
    shape = 3 * PART // 256 + 8, 64
    return lambda seed=0: build(
        np.random.default_rng(seed).random(shape, np.float32), annforge.FlatParams()
    )


@pytest.fixture
def elsewhere(s3, monkeypatch):
    """The same prefix under another scheme. Its requests go to the S3 server."""
    store = s3.store
    monkeypatch.setattr(remote, "_store", lambda *_: store)
    return lambda scheme: location_of(f"{scheme}://test/{s3.key}")


def parts_sent(proxy):
    sent = (each.query for each in proxy.log if each.method == "PUT" and each.status == 200)
    return Counter(int(n) for query in sent for n in re.findall(r"partNumber=(\d+)", query))


def test_compact_forms_are_the_same_in_a_bucket(s3, tmp_path):
    rows, names = embeddings(900)[0], [f"row {number}" for number in range(900)]
    for place in (tmp_path / "disk", s3):
        for kind, format, options in (
            ("ivf-rabitq", "faiss", {"fast_scan": True, "quantizer": "hnsw"}),
            ("cagra", "faiss", {"storage": "rabitq4"}),
            ("cagra", "diskann-ssd", {"opq": True, "pq_chunks": 4}),
        ):
            export = {
                "path": str(place / "out" / f"{kind}-{format}"),
                "id_map": "compact",
                **options,
            }
            annforge.build(
                rows, str(place / kind), good_params(kind), ids=names, exports={format: export}
            )
    folders = tmp_path / "disk/out", downloaded(s3 / "out", tmp_path / "bucket")
    assert digest(folders[0], [RECORD]) == digest(folders[1], [RECORD]) != {}


def open_uploads(proxy, place):
    client = requests._client("test", proxy.endpoint, 0)
    found = client.list_multipart_uploads(Bucket="test").get("Uploads", [])
    found = (each for each in found if each["Key"].lstrip("/").startswith(f"{place.key}/"))
    return [uploads.Multipart(place / "out/index.faiss", each["UploadId"], "") for each in found]


def refused_at(proxy, index, out, pattern):
    proxy.fails = lambda method, path: re.search(pattern, f"{method} {path}") and "refused"
    with pytest.raises(OSError, match="403"):
        annforge.export(index, "faiss", str(out), overwrite=True)
    proxy.fails = lambda method, path: False


def assert_exported(index, s3, proxy, tmp_path):
    annforge.export(index, "faiss", tmp_path / "local", overwrite=True)
    assert (s3 / "out/index.faiss").read_bytes() == (tmp_path / "local/index.faiss").read_bytes()
    assert annforge.verify(f"{s3}/out")["ok"]
    assert set(listing(s3)) == {f"out/{RECORD}", "out/index.faiss"}
    assert not open_uploads(proxy, s3)


@pytest.mark.parametrize("kind", ["vamana", "ivf-pq", "scann"])
def test_uploaded_files_equal_local_ones(build, elsewhere, proxy, tmp_path, monkeypatch, kind):
    """Parts that a task joins may be small."""
    index = build(embeddings(1500)[0], good_params(kind), shard_rows=800, ids=range(7, 1507))
    for name, folder in exports_of(kind, tmp_path / "local").items():
        annforge.export(index, name, folder)
    cut_exports(monkeypatch, 2**17 if kind == "vamana" else 2**14)
    for name, place in exports_of(kind, elsewhere("gs")).items():
        annforge.export(index, name, str(place))
    assert any(re.search("/parts/.*/3-", each.key) for each in proxy.log)
    copy = downloaded(elsewhere("gs"), tmp_path / "copy")
    assert digest(copy, [RECORD]) == digest(tmp_path / "local", [RECORD])
    assert all(annforge.verify(folder)["ok"] for folder in copy.iterdir())


@on_both_servers
def test_a_replaced_export_is_sent_once_and_never_read(flat, s3, proxy, tmp_path):
    annforge.export(flat(), "faiss", f"{s3}/out")
    index, old = flat(1), (s3 / "out/index.faiss").read_bytes()
    refused_at(proxy, index, s3 / "out", "PUT .*partNumber=4")
    assert (s3 / "out/index.faiss").read_bytes() == old and annforge.verify(f"{s3}/out")["ok"]
    proxy.log.clear()
    annforge.export(newer := flat(2), "faiss", f"{s3}/out", overwrite=True)
    assert parts_sent(proxy) == {1: 1, 2: 1, 3: 1, 4: 1}
    of_file = Counter(each.method for each in proxy.log if each.key.endswith("out/index.faiss"))
    assert of_file == {"DELETE": 1, "POST": 2, "PUT": 4, "GET": 1}  # the GET lists the parts
    assert_exported(newer, s3, proxy, tmp_path)


def test_a_killed_export_sends_only_the_parts_that_it_lacks(flat, s3, proxy, tmp_path, monkeypatch):
    monkeypatch.setattr("annforge.storage.leases._DEAD_SECONDS", 0)
    index = flat()
    code = f"""import annforge, pytest, tests.support
tests.support.cut_exports(pytest.MonkeyPatch(), {PART})
annforge.export({str(index.path)!r}, "faiss", "{s3}/out")"""
    proxy.fails = lambda method, path: "partNumber=3" in path and "no answer"

    def receipts():
        return sum(each.status == 200 and "/done/0-" in each.key for each in proxy.log)

    with running(sys.executable, "-c", code, cwd=Path(__file__).parents[2]):
        wait_until(lambda: receipts() == 3)
    assert not names_in(s3 / "out")
    proxy.fails = lambda method, path: False
    proxy.log.clear()
    annforge.export(index, "faiss", f"{s3}/out")
    assert parts_sent(proxy) == {3: 1}
    assert_exported(index, s3, proxy, tmp_path)


@on_both_servers
@pytest.mark.parametrize("moment", ["PUT .*partNumber=4", f"PUT .*/out/{RECORD}"])
def test_an_expired_upload_starts_again(flat, s3, proxy, tmp_path, moment):
    refused_at(proxy, index := flat(), s3 / "out", moment)
    (upload,) = open_uploads(proxy, s3)
    upload.abort()
    annforge.export(index, "faiss", f"{s3}/out")
    assert_exported(index, s3, proxy, tmp_path)


def test_an_upload_that_expires_under_its_job_starts_again(flat, s3, proxy, tmp_path):
    aborted = []

    def abort(stage, done, total):
        if done == 1 and not aborted:
            aborted.extend(each.abort() for each in open_uploads(proxy, s3))

    annforge.export(index := flat(), "faiss", f"{s3}/out", progress=abort)
    assert len(aborted) == 1
    assert_exported(index, s3, proxy, tmp_path)


@on_both_servers
def test_a_completed_upload_is_not_sent_again(flat, s3, proxy, tmp_path):
    """The answer to its completion is lost, and then the job fails before its record is whole."""
    index, lost = flat(), []

    def fails(method, path):
        if method == "POST" and "uploadId" in path and not lost:
            return lost.append(path) or "lost answer"
        return method == "PUT" and f"/out/{RECORD}" in path and lost and "refused"

    proxy.fails = fails
    with pytest.raises(OSError, match="403"):
        annforge.export(index, "faiss", f"{s3}/out")
    proxy.fails = lambda method, path: False
    annforge.export(index, "faiss", f"{s3}/out")
    assert parts_sent(proxy) == {1: 1, 2: 1, 3: 1, 4: 1}
    assert_exported(index, s3, proxy, tmp_path)


@on_both_servers
def test_a_late_task_does_no_harm(flat, s3, proxy, tmp_path, monkeypatch):
    """It sends other bytes: once before the upload is completed, and once after."""
    index, put, late = flat(), uploads.Multipart.put, []

    def spy(upload, number, data):
        late.extend([lambda: put(upload, number, data[::-1])] * (number == 2))
        return put(upload, number, data)

    def progress(stage, done, total):
        if done == total and len(late) == 1:
            late[0]()

    monkeypatch.setattr(uploads.Multipart, "put", spy)
    annforge.export(index, "faiss", f"{s3}/out", progress=progress)
    assert set(parts_sent(proxy).values()) <= {1, 2, 3} and parts_sent(proxy)[1] == 1
    with suppress(OSError):
        late[0]()
    assert_exported(index, s3, proxy, tmp_path)


@pytest.mark.parametrize(("scheme", "copies"), [("gs", 1), ("az", 0)])
def test_elsewhere_a_task_joins_the_parts(
    flat, build, s3, elsewhere, proxy, tmp_path, monkeypatch, scheme, copies
):
    """Azure answers before a copy is whole, and the original is removed right after."""
    store, copy, asked, told = s3.store, type(s3.store).copy, [], []
    out = elsewhere(scheme) / "out"
    monkeypatch.setattr(type(store), "copy", lambda *each: asked.append(copy(*each)))
    annforge.export(build(np.eye(8, dtype="f4"), annforge.FlatParams()), "faiss", str(out))
    assert len(asked) == copies and annforge.verify(str(out))["ok"]
    refused_at(proxy, index := flat(), out, "PUT .*/out-index.faiss/4-")
    assert annforge.verify(str(out))["ok"]
    annforge.export(index, "faiss", str(out), overwrite=True, progress=lambda *e: told.append(e))
    sent = [each for each in proxy.log if "/parts/" in each.key and each.method == "PUT"]
    assert sum(each.status == 200 for each in sent) == 4 and ("join parts", 1, 1) in told
    assert_exported(index, s3, proxy, tmp_path)


def test_a_file_that_no_store_holds_is_refused_before_it_is_written(flat, s3, monkeypatch):
    monkeypatch.setattr(uploads, "LARGEST_OBJECT", 1000)
    with pytest.raises(annforge.InputError, match="export to a file system"):
        annforge.export(flat(), "faiss", f"{s3}/out")
    assert not listing(s3)


def test_a_reader_never_fails_and_never_sees_two_versions(s3, cli):
    a_reader_sees_whole_versions(path := str(s3 / "served"))
    assert cli(f"verify {path}").status == cli(f"verify {path}/current").status == 0
    assert annforge.info(f"{path}/current/exact/faiss")["rows"] == 500
    assert annforge.evaluate(f"{path}/current/lists/faiss", curve=False)["recall"] >= 0.9
    outcomes = [run["outcome"] for run in annforge.versions(path)["history"]]
    assert outcomes == [*["published"] * 4, "rolled back", *["published"] * 2]
