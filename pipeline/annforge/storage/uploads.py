"""An object whose parts many tasks upload. Readers see none of it until it is completed.

On S3 that is a multipart upload to the object's final key, so completing it moves no bytes.
Elsewhere each part is an object in the workspace, and one task joins them.
"""

from __future__ import annotations

import json
import secrets
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from ..errors import DamagedScratchError, InputError, UnreachableError, notice
from . import s3
from .checksums import as_hex, checksum, is_sealed, sealed
from .files import Location, read_json, relative, write_file
from .receipts import Extent
from .remote import Remote
from .requests import concurrently, read_ahead
from .workspaces import Workspace

# S3's limits are Google's too, and are within Azure's. Its smallest part is 5 MiB.
MOST_PARTS, LARGEST_OBJECT = 10_000, 5 * 2**40
_RECORDS, _PARTS, _MARK = "uploads", "parts", "annforge-upload"

Tags: TypeAlias = dict[int, str]  # of some parts, by their numbers, which start at 1


def require_storable(file: Location, size: int) -> None:
    if isinstance(file, Remote) and size > LARGEST_OBJECT:
        raise InputError(
            f"{file} would take {size / 2**40:.1f} TiB, and an object may take at most 5; export "
            "to a file system, or split the source over several indexes"
        )


@dataclass(frozen=True)
class Multipart:
    target: Remote
    id: str
    mark: str  # in the object's metadata, which tells a completed upload from an expired one

    def put(self, number: int, data: bytes) -> str:
        try:
            return self._ask("upload_part", PartNumber=number, Body=data)["ETag"].strip('"')
        except FileNotFoundError:
            raise DamagedScratchError.of(self.target) from None

    def lacking(self, tags: Tags) -> set[int]:
        """The parts that the store does not hold as their tasks sent them."""
        held, page = set[tuple[int, str]](), dict[str, Any](IsTruncated=True)
        try:
            while page.get("IsTruncated"):
                page = self._ask("list_parts", PartNumberMarker=page.get("NextPartNumberMarker", 0))
                held |= {(p["PartNumber"], p["ETag"].strip('"')) for p in page.get("Parts", ())}
        except FileNotFoundError:
            held.clear()
        lacking = {number for number, _ in tags.items() - held}
        return set() if not held and self._is_complete() else lacking

    def has_parts(self) -> bool:
        """Some stores, such as SeaweedFS, list an upload that is gone as one with no parts."""
        with suppress(FileNotFoundError):
            return bool(self._ask("list_parts", MaxParts=1).get("Parts"))
        return False

    def complete(self, tags: Tags) -> None:
        parts = [{"PartNumber": number, "ETag": f'"{tags[number]}"'} for number in sorted(tags)]
        try:
            self._ask("complete_multipart_upload", MultipartUpload={"Parts": parts})
        except FileNotFoundError:  # an earlier try may have worked
            if not self._is_complete():
                raise DamagedScratchError.of(self.target) from None

    def abort(self) -> None:
        try:
            with suppress(FileNotFoundError):
                self._ask("abort_multipart_upload")
        except UnreachableError as error:  # the permission for this is apart from that to write
            notice(f"{error}; abort that upload yourself, or its parts stay in the bucket")

    def _is_complete(self) -> bool:
        with suppress(FileNotFoundError):
            metadata = s3.ask(self.target, "head_object")["Metadata"]
            return (_MARK, self.mark) in ((key.lower(), each) for key, each in metadata.items())
        return False

    def _ask(self, operation: str, **arguments: Any) -> dict[str, Any]:
        return s3.ask(self.target, operation, UploadId=self.id, **arguments)


@dataclass(frozen=True)
class Joined:
    """A part's name holds its checksum, so no task can change another's bytes."""

    target: Remote
    folder: Remote

    def put(self, number: int, data: bytes) -> str:
        (self.folder / (tag := f"{number}-{as_hex([checksum(data)])}")).put(data)
        return tag

    def lacking(self, tags: Tags) -> set[int]:
        held = {each["path"].rpartition("/")[2] for each in self.folder.objects()}
        return {number for number, tag in tags.items() if tag not in held}


Upload: TypeAlias = Multipart | Joined


class Uploaded(NamedTuple):
    """An upload that has all its parts."""

    upload: Upload
    tags: Tags
    extents: list[Extent]  # as its tasks' receipts have them


def recorded_upload(workspace: Workspace, target: Location) -> Upload | None:
    assert isinstance(target, Remote) and isinstance(workspace.folder, Remote)
    if not s3.has_multipart(target):
        return Joined(target, workspace.folder / _PARTS / _name_of(target))
    return _recorded(workspace.folder / _RECORDS / _name_of(target))


def open_upload(workspace: Workspace, target: Location) -> Upload:
    """The workspace's upload to `target`, or a new one. Only the lease's holder calls this."""
    assert isinstance(target, Remote)
    if found := recorded_upload(workspace, target):
        if isinstance(found, Joined) or found.has_parts():
            return found
        found.abort()
    mark = secrets.token_hex(16)
    begun = s3.ask(target, "create_multipart_upload", Metadata={_MARK: mark}, **s3.encryption())
    record = sealed({"key": target.key, "id": begun["UploadId"], "mark": mark})
    write_file(workspace.folder / _RECORDS / _name_of(target), json.dumps(record).encode())
    return Multipart(target, record["id"], mark)


def abort_uploads(parent: Location, but: Collection[Workspace] = ()) -> None:
    """Those of the workspaces in a folder, before these are removed. A store bills for parts."""
    if not isinstance(parent, Remote) or not s3.has_multipart(parent):
        return
    files, kept = parent.objects(), {each.folder.name for each in but}
    paths = (relative(Remote(parent.bucket, each["path"]), parent).split("/") for each in files)
    records = ["/".join(path) for path in paths if path[1:-1] == [_RECORDS] and path[0] not in kept]
    concurrently(lambda name: _abort(parent / name), records, parent)


def forget_uploads(workspace: Workspace, completed: Sequence[Multipart]) -> None:
    if isinstance(folder := workspace.folder / _RECORDS, Remote):
        folder.remove([(folder / _name_of(each.target)).key for each in completed])


def join(sources: Sequence[Remote], target: Remote, size: int, confirm: Callable[[], None]) -> None:
    """Streams some objects into one, which appears only if `confirm` does not raise."""
    with target.writing(size) as file:
        file.writelines(read_ahead(_checked, sources, target, size // len(sources)))
        confirm()


def _name_of(target: Remote) -> str:
    """The parts of an export each have a file of one name."""
    return f"{target.parent.name}-{target.name}"


def _checked(source: Remote) -> bytes:
    with suppress(FileNotFoundError):
        data = source.read_bytes()
        if source.parent.parent.name != _PARTS or source.name.endswith(as_hex([checksum(data)])):
            return data
        source.unlink()  # so that the next run makes it again
    raise DamagedScratchError.of(source)


def _recorded(file: Remote) -> Multipart | None:
    if not is_sealed(record := read_json(file)):
        return None
    return Multipart(Remote(file.bucket, record["key"]), record["id"], record["mark"])


def _abort(record: Remote) -> None:
    if upload := _recorded(record):
        upload.abort()
