"""The manual's examples run, and its generated page is current."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.support import ROOT, embeddings


def test_the_parameter_page_is_current():
    made = subprocess.check_output([sys.executable, "-X", "utf8", ROOT / "docs/make_parameters.py"])
    assert made == (ROOT / "docs/parameters.md").read_bytes(), "run `make docs`"


def test_the_usage_examples(cli, capsys):
    page = (ROOT / "docs/usage.md").read_text("utf-8")
    examples = dict(re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL))
    base, queries = embeddings(1000)
    np.save("vectors.npy", base)
    np.save("queries.npy", queries)
    Path("job.toml").write_text(examples["toml"])
    for line in examples["sh"].splitlines():
        assert cli(line.removeprefix("annforge")).status == 0, line
    exec(examples["python"], {})
    assert float(capsys.readouterr().out.split()[0]) > 0.99


def test_the_example_that_finds_repeats(cli, capsys):
    (example,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/exports.md").read_text("utf-8"), re.DOTALL
    )
    base = embeddings(1000)[0]
    base[[400, 900]] = base[7] * 2
    np.save("vectors.npy", base)
    exec(example, {})
    assert capsys.readouterr().out == "[400 900]\n"


def test_the_model_of_a_billion_rows_is_what_plan_prints(cli):
    page = (ROOT / "docs/scaling.md").read_text("utf-8")
    command, printed = re.findall(r"```\w*\n(.*?)```", page, re.DOTALL)[-2:]
    assert cli(command.replace("\\\n", "").removeprefix("annforge")).out == printed


def test_the_catalogue(cli):
    commands = re.findall(
        r"```sh\n(.*?)```", (ROOT / "docs/tables.md").read_text("utf-8"), re.DOTALL
    )[0]
    shutil.copytree(ROOT / "workflows", "workflows", ignore=shutil.ignore_patterns("out"))
    printed = []
    for program, *words in map(shlex.split, commands.splitlines()):
        if program == "python":
            subprocess.run([sys.executable, *words], check=True)
        else:
            ran = cli("", *words)
            assert ran.status == 0, ran.err
            printed.append(ran.out)
    assert "Rows: 80 added, 40 changed, 40 removed" in printed[1] and "version 2" in printed[1]
    assert "Nothing new" in printed[2] and "4,040 x 784" in printed[-1]
