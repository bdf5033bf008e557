"""The answer of `annforge plan`, in words and a table."""

from __future__ import annotations

from typing import Any

from ..runtime.budget import format_bytes


def planned(report: dict[str, Any]) -> str:
    peaks = {f"{side}_bytes": report[f"peak_{side}_bytes"] for side in ("host", "device")}
    lines = [_cells(each) for each in (*report["stages"], report | peaks | {"name": "all"})]
    longest, moved = report["longest_task"], report["read_bytes"] + report["written_bytes"]
    requests = (
        f"Of its requests, {report['write_requests']:,} write or list."
        if report["object_storage"]
        else "That is on a file system; for a bucket, add --object-storage."
    )
    return "\n".join([
        f"{report['kind']}: {report['rows']:,} x {report['dim']} in {report['shards']:,} shards of "
        f"about {report['rows'] // report['shards']:,} rows, on {report['workers']} x "
        + format_bytes(report["worker_memory"]),
        "",
        *_table(lines),
        "",
        f"The job moves {format_bytes(moved)}, {moved / report['source_bytes']:.1f} times the "
        f"source. {requests}",
        f"The longest task, in {longest['stage']!r}, is {100 * longest['share']:.3g}% of the job. "
        f"A worker's fair share is {100 / report['workers']:.3g}%.",
        f"The index takes {format_bytes(report['index_bytes'])}. One worker could take "
        f"{report['most_rows_in_one_shard']:,} rows as one shard.",
        *(
            f"The {each['format']} export takes {format_bytes(each['bytes'])}, and about "
            f"{format_bytes(each['serve_memory_bytes'])} of RAM to serve."
            for each in report["exports"]
        ),
        report["estimate"],
        *(f"Warning: {each}" for each in report["warnings"] if each != report["refusal"]),
        *([f"It would be refused: {report['refusal']}"] if report["refusal"] else []),
    ])  # fmt: skip


def compared(report: dict[str, Any]) -> str:
    lines = [
        {
            "kind and export": f"{kind['kind']} as {export['format']}",
            "RAM": _size(export["serve_memory_bytes"]),
            "RAM a row": f"{export['serve_memory_bytes'] / report['rows']:,.0f} B",
            "disk": _size(export["bytes"]),
            "stored index": _size(kind["index_bytes"]),
            "host peak": _size(kind["peak_host_bytes"]),
            "build time": "-" if kind["seconds"] is None else _time(kind["seconds"]),
        }
        for kind in report["kinds"]
        for export in kind["exports"]
    ]
    notes = [
        f"{kind['kind']}: "
        + ", ".join(f"{name} {str(value).lower()}" for name, value in kind["params"].items())
        + (f". It would be refused: {kind['refusal']}" if kind["refusal"] else "")
        for kind in report["kinds"]
        if kind["params"] or kind["refusal"]
    ]
    advice = (
        "Recall depends on the data: annforge tune auto SOURCE --serve-memory SIZE measures it."
    )
    return "\n".join([*_table(lines), "", *notes, report["estimate"], advice])


def _table(lines: list[dict[str, str]]) -> list[str]:
    """Without the columns that have no figure."""
    columns = [[title, *(line[title] for line in lines)] for title in lines[0]]
    names, *figures = (column for column in columns if set(column[1:]) != {"-"})
    padded = [
        [name.ljust(max(map(len, names))) for name in names],
        *([cell.rjust(max(map(len, column))) for cell in column] for column in figures),
    ]
    return list(map("  ".join, zip(*padded, strict=True)))


def _cells(stage: dict[str, Any]) -> dict[str, str]:
    task = stage["longest_task"]
    return {
        "stage": stage["name"],
        "tasks": f"{stage['tasks']:,}",
        "host peak": _size(stage["host_bytes"]),
        "GPU peak": _size(stage["device_bytes"]),
        "scratch": _size(stage["scratch_bytes"]),
        "read": _size(stage["read_bytes"]),
        "written": _size(stage["written_bytes"]),
        "requests": f"{stage['requests']:,}",
        "longest task": _size(task["bytes"]) if task["seconds"] is None else _time(task["seconds"]),
        "time": "-" if stage["seconds"] is None else _time(stage["seconds"]),
    }


def _size(count: int) -> str:
    return format_bytes(count) if count else "-"


def _time(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.{int(seconds < 10)}f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
