"""A follower without a server, for tests of what becomes of a log's files."""

import gzip
import os
from collections import Counter
from pathlib import Path

from app.readers.following import state
from app.readers.following.log import Log


class Scene:
    """Writes numbered lines, and follows them with a follower that can be restarted."""

    def __init__(self, names):
        self.names, self.written, self.read, self.notes = names, [], [], []
        self.log = None

    def write(self, count, path=None):
        lines = [b"line %d\n" % (len(self.written) + n) for n in range(count)]
        self.written += lines
        Path(path or self.names).parent.mkdir(parents=True, exist_ok=True)
        with open(path or self.names, "ab") as file:
            file.writelines(lines)

    def catch_up(self):
        for _ in range(2):
            while lines := self.log.take():
                self.read += lines.text.splitlines(keepends=True)

    def start(self):
        saved = state.load(Path("state"))
        self.log = Log(self.names, self.notes.append, saved and saved.progress)

    def stop(self):
        state.save(Path("state"), state.State("", "", "", self.log.progress()))
        self.close()

    def close(self):
        if self.log:
            self.log.close()

    def check(self):
        self.catch_up()
        assert Counter(self.read) == Counter(self.written)

    @property
    def losses(self):
        return [each for each in self.notes if each.endswith(" lost")]


def pack(path, keeps_time=True):
    """As gzip does. The kubelet's packed file has the time at which it was made."""
    packed = Path(f"{path}.gz")
    packed.write_bytes(gzip.compress(Path(path).read_bytes()))
    if keeps_time:
        os.utime(packed, ns=(os.stat(path).st_mtime_ns,) * 2)
    os.remove(path)


def point(link, target):
    Path(link).parent.mkdir(parents=True, exist_ok=True)
    os.symlink(os.path.abspath(target), f"{link}~")
    os.replace(f"{link}~", link)


def rotate_as_kubelet(path, number):
    for each in Path(path).parent.glob(f"{Path(path).name}.*[0-9]"):
        pack(each, keeps_time=False)
    os.rename(path, f"{path}.20250304-{100000 + number}")
    Path(path).touch()


def rotate_by_number(path, how=""):
    """As Docker and logrotate do. `how` may have the words copy and gzip."""
    for number in range(20, 0, -1):
        for end in ("", ".gz"):
            if os.path.exists(f"{path}.{number}{end}"):
                os.rename(f"{path}.{number}{end}", f"{path}.{number + 1}{end}")
    if "copy" in how:
        Path(f"{path}.1").write_bytes(Path(path).read_bytes())
        os.truncate(path, 0)
    else:
        os.rename(path, f"{path}.1")
        Path(path).touch()
    if "gzip" in how:
        pack(f"{path}.1", keeps_time=False)
