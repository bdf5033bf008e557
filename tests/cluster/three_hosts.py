"""Run inside a hub namespace: a build on three hosts that share only S3, one of which is lost."""

import json
import os
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from distributed import Client

import annforge
from annforge.storage.files import listing, location_of, write_file
from tests.cluster.components import dask_command, kill_tree, moto, running, wait_for_port
from tests.support import contents, embeddings

HUB, PREFIX = "10.77.0.1", "s3://test"
folder, *hosts = sys.argv[1:]
base, params, report = embeddings(6000)[0], annforge.VamanaParams(), {}
np.save(local := Path(folder, "base.npy"), base)
with ExitStack() as stack:
    os.environ["AWS_ENDPOINT_URL"] = stack.enter_context(moto(HUB, 9000))
    write_file(location_of(f"{PREFIX}/base.npy"), local.read_bytes())
    stack.enter_context(running(*dask_command("scheduler"), "--host", HUB, "--port", 8786))
    wait_for_port(8786, HUB)
    hidden = ["sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', folder]  # from each host's view
    worker = [*hidden, *dask_command("worker"), f"tcp://{HUB}:8786", "--nthreads", 1, "--no-nanny"]
    workers = [stack.enter_context(running("ip", "netns", "exec", host, *worker)) for host in hosts]
    client = stack.enter_context(Client(f"tcp://{HUB}:8786", set_as_default=False))
    client.wait_for_workers(3, timeout=120)
    try:
        annforge.build(local, f"{PREFIX}/refused", params, client=client)
    except annforge.InputError as error:
        report["refusal"] = str(error)

    def lose_one(stage, done, total):
        if (stage, done) == ("build subgraph", 1):
            counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
            report["busy"] = sum(count > 0 for count in counts.values())
            kill_tree(workers[0])

    exports = {"faiss": f"{PREFIX}/out"}
    annforge.build(
        f"{PREFIX}/base.npy",
        f"{PREFIX}/index",
        params,
        shard_rows=750,
        exports=exports,
        client=client,
        progress=lose_one,
    )
    calm = annforge.build(base, Path(folder, "calm"), params, shard_rows=750)
    for name in listing(remote := location_of(f"{PREFIX}/index")):
        (file := Path(folder, "fetched", name)).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes((remote / name).read_bytes())
    same = contents(annforge.open(Path(folder, "fetched"))) == contents(calm)
    report |= {"same": same, "left": len(client.nthreads())}
    report["exported"] = annforge.verify(exports["faiss"])["ok"]
print(json.dumps(report))
