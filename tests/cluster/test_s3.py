"""Sources, indexes, scratch and exports on moto's S3 server, behind a proxy that can fail."""

import http.client
import http.server
import json
import threading
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import zarr

import annforge
from annforge.storage import claims, remote
from annforge.storage.files import listing, names_in, place_of, write_file
from tests.cluster.components import free_port, s3_server
from tests.failures import BASE, QUERIES, Saboteur
from tests.storage import test_formats
from tests.support import PARAMS, contents, digest, exports_of, good_params, stored

pytestmark = pytest.mark.xdist_group("s3")


class Proxy(http.server.BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.server.fails(self.command, self.path):
            return self.send_error(503)
        connection = http.client.HTTPConnection("127.0.0.1", self.server.behind)
        connection.request(self.command, self.path, body, self.headers)
        answer = connection.getresponse()
        self.send_response_only(answer.status)
        for name, value in answer.getheaders():
            if name.lower() != "connection":
                self.send_header(name, value)
        self.end_headers()
        return self.wfile.write(answer.read())

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def proxy():
    with (
        s3_server("127.0.0.1", port := free_port()),
        http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server,
    ):
        server.behind = port
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def s3(proxy, monkeypatch, tmp_path):
    """A new prefix."""
    proxy.fails = lambda method, path: False
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{proxy.server_port}")
    quick = {"init_backoff": timedelta(milliseconds=5), "max_backoff": timedelta(milliseconds=10)}
    monkeypatch.setattr(remote, "_RETRIES", remote._RETRIES | {"backoff": quick})
    remote._store.cache_clear()
    return place_of(f"s3://test/{tmp_path.name}")


def downloaded(place, folder):
    for name in listing(place):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes((place / name).read_bytes())
    return folder


@pytest.mark.parametrize("kind", PARAMS)
def test_writes_fail_in_each_stage(build, s3, proxy, tmp_path, kind):
    np.save(tmp_path / "base.npy", BASE[:900])
    write_file(s3 / "base.npy", (tmp_path / "base.npy").read_bytes())
    params = good_params(kind)
    struck = []
    down = []
    marked = []
    calm = build(BASE[:900], params, shard_rows=450, exports=exports_of(kind, tmp_path / "calm"))
    exports = {name: str(place) for name, place in exports_of(kind, s3 / "out").items()}

    def fails(method, path):
        failing = method == "PUT" and bool(down) and "annforge-claim" not in path
        marked.extend(
            [path] * (method == "PUT" and "/done/" in path and ".json" not in path and not failing)
        )
        return failing

    proxy.fails = fails
    while True:
        try:
            progress = Saboteur(struck, down.append)
            annforge.build(
                str(s3 / "base.npy"),
                str(s3 / "index"),
                params,
                shard_rows=450,
                exports=exports,
                progress=progress,
            )
            break
        except OSError as error:
            assert down.pop() and "cannot be reached" in str(error)
            assert "dummy" not in str(error) and "<html" not in str(error)
            down.clear()
    assert len(struck) >= 2 and len(marked) == len(set(marked))
    assert contents(annforge.open(downloaded(s3 / "index", tmp_path / "copy"))) == contents(calm)
    both = tmp_path / "calm", downloaded(s3 / "out", tmp_path / "out")
    assert digest(both[0], ["annforge-export.json"]) == digest(both[1], ["annforge-export.json"])
    assert all(annforge.verify(place)["ok"] for place in (str(s3 / "index"), *exports.values()))
    assert b"dummy" not in (s3 / "index/zarr.json").read_bytes()


def test_a_life_cycle_with_passing_errors(build, s3, proxy, tmp_path, cli):
    group = zarr.create_group(zarr.storage.ObjectStore(s3.store), path=f"{s3.key}/data")
    group["vectors"], group["keys"] = BASE[:2000], np.arange(2000) * 2
    turns = iter(range(10**9))
    proxy.fails = lambda method, path: method in ("GET", "PUT") and next(turns) % 5 == 0
    assert cli(f"build cagra {s3}/data {s3}/index --ids keys --export diskann={s3}/out").status == 0
    index = annforge.extend(str(s3 / "index"), BASE[2000:], ids=np.arange(2000, 2400) * 2)
    assert (index.search(BASE[::100], 1).ids[:, 0] == np.arange(0, 4800, 200)).all()
    assert cli(f"export {s3}/index diskann {s3}/out --include-dataset false").status == 0
    assert "ann.data" not in names_in(s3 / "out") and cli(f"verify {s3}/out").status == 0
    assert names_in(s3) == {"zarr.json", "data", "index", "out"}  # the group made the first
    Path("job.toml").write_text(f"""kind = "flat"\nsource = "{s3}/data"\nindex = "{s3}/flat"
        min_recall = 1\npublish = "{s3}/served"\n""")
    assert cli("run job.toml").status == 0
    current = json.loads((s3 / "served/current.json").read_bytes())["path"]
    assert annforge.evaluate(f"{current}/index", QUERIES)["recall"] == 1


@pytest.mark.parametrize(
    "name", ["packed.npz", "groups.parquet", "ann.hdf5", "a.fvecs", "parquet-folder"]
)
def test_each_format(build, s3, tmp_path, name):
    test_formats.FORMATS[name](tmp_path / name)
    for file in listing(tmp_path):
        write_file(s3 / file, (tmp_path / file).read_bytes())
    annforge.ingest(f"{s3}/{name[:-1]}*", f"{s3}-zarr", ids=test_formats.NAMES)
    np.testing.assert_array_equal(
        stored(build(f"{s3}-zarr", annforge.FlatParams(), ids="ids"), "vectors"), test_formats.BASE
    )


def test_a_live_claim_refuses_and_a_dead_one_does_not(s3, monkeypatch):
    monkeypatch.setattr(claims, "_RENEW_SECONDS", 0.1)
    with claims.exclusive(s3, s3), pytest.raises(annforge.InputError, match="another job"):
        annforge.build(BASE, str(s3), annforge.FlatParams())
    write_file(s3 / claims.CLAIM, b"a job that was killed")
    monkeypatch.setattr(claims, "_DEAD_SECONDS", 0.5)
    older = annforge.build(BASE, str(s3), annforge.FlatParams()).info()

    def steal(*_):
        write_file(s3 / claims.CLAIM, b"a job that took this one for dead")

    with pytest.raises(OSError, match="taken over"):
        annforge.build(BASE[:9], str(s3), annforge.FlatParams(), overwrite=True, progress=steal)
    assert annforge.info(str(s3)) == older


def test_a_large_file_goes_up_in_parts_or_not_at_all(s3):
    data = np.random.default_rng(0).bytes(20 * 2**20)
    with pytest.raises(KeyError), (s3 / "file").writing(0) as file:
        file.write(data)
        raise KeyError
    assert not (s3 / "file").exists()
    write_file(s3 / "file", data)
    assert (s3 / "file").read_bytes() == data
