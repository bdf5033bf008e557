"""A model of what a disk holds after a power cut, at every step of a job.

A file's bytes last only as of its last sync, and a folder's names as of the folder's. Other changes
may or may not have reached the disk, so each step gives several images.
"""

import os
import shutil
import stat
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

_CHANGES = {"open", "os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.symlink"}
_watching = []


def _audit(event, arguments):
    if _watching and event in _CHANGES:
        _watching[0].cut()


sys.addaudithook(_audit)


class Disk:
    """An image maps each name to a file's bytes, a link's target, or None for a folder."""

    def __init__(self, root):
        self.root, self.images = Path(root), {}
        self._lock, self._busy = threading.RLock(), False
        self._open, self._synced = {}, {}
        self._top = self._node(self.root)
        for path in (self.root, *self.root.rglob("*")):
            self._sync(self._node(path))

    def cut(self):
        with self._alone() as first:
            for names in (self._live, self._durable, self._durable_but_removed) * first:
                image = dict(self._walk(self._top, names))
                self.images[frozenset(image.items())] = image

    def after_a_cut_now(self):
        return dict(self._walk(self._top, self._durable))

    @contextmanager
    def watching(self, monkeypatch):
        def fsync(descriptor):
            self.cut()
            with self._alone():
                path = Path(os.readlink(f"/proc/self/fd/{descriptor}"))
                if path.is_relative_to(self.root):
                    self._sync(self._node(path))
            self.cut()

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fsync)
            _watching.append(self)
            try:
                yield
                self.cut()
            finally:
                _watching.clear()

    def restore(self, image):
        shutil.rmtree(self.root)
        self.root.mkdir()
        for name, held in image.items():
            if held is None:
                (self.root / name).mkdir()
            elif isinstance(held, str):
                (self.root / name).symlink_to(held)
            else:
                (self.root / name).write_bytes(held)

    def close(self):
        for descriptor in self._open.values():
            os.close(descriptor)

    @contextmanager
    def _alone(self):
        with self._lock:
            busy, self._busy = self._busy, True
            try:
                yield not busy
            finally:
                self._busy = busy

    def _node(self, path, folder=None):
        """An inode, held open so that its number is never used again; or a link's target."""
        found = os.stat(path, dir_fd=folder, follow_symlinks=False)
        if stat.S_ISLNK(found.st_mode):
            return os.readlink(path, dir_fd=folder)
        if found.st_ino not in self._open:
            self._open[found.st_ino] = os.open(path, os.O_RDONLY, dir_fd=folder)
        return found.st_ino

    def _is_folder(self, node):
        return stat.S_ISDIR(os.fstat(self._open[node]).st_mode)

    def _sync(self, node):
        if not isinstance(node, str):
            folder = self._is_folder(node)
            self._synced[node] = (
                self._live(node) if folder else os.pread(self._open[node], 2**24, 0)
            )

    def _live(self, node):
        found = {}
        with suppress(FileNotFoundError):
            for name in os.listdir(self._open[node]):
                with suppress(FileNotFoundError):
                    found[name] = self._node(name, self._open[node])
        return found

    def _durable(self, node):
        return self._synced.get(node, {})

    def _durable_but_removed(self, node):
        """Removals have reached the disk, but no new name that was not synced."""
        live = self._live(node)
        return {
            name: each
            for name, each in self._durable(node).items()
            if name in live or isinstance(each, str) or os.fstat(self._open[each]).st_nlink
        }

    def _walk(self, node, names, prefix=""):
        for name, each in names(node).items():
            if isinstance(each, str):
                yield prefix + name, each
            elif self._is_folder(each):
                yield prefix + name, None
                yield from self._walk(each, names, f"{prefix}{name}/")
            else:
                yield prefix + name, self._synced.get(each, b"")
