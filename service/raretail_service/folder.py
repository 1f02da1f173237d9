"""Which server, if any, is running on a data folder, which several nodes of a cluster may share."""

import contextlib
import fcntl
import itertools
import json
import os
import re
import socket
import time
from pathlib import Path
from typing import IO, NamedTuple

from raretail_engine.errors import RaretailError

LOCK_FILE = "server.lock"
DOOR_FILE = "server.json"
HOME_FILE = "home-node"
KEY_HEADER = "X-Raretail-Key"
NODES = "nodes"
STARTUP_SECONDS = 60
MOUNTS = Path("/proc/self/mounts")
NETWORK_SYSTEMS = re.compile(
    r"nfs\d?|cifs|smb\w*|lustre|gpfs|beegfs|panfs|ceph|afs|wekafs|fuse\.(sshfs|glusterfs|ceph\S*)"
)


class FolderInUseError(RaretailError):
    pass


class Door(NamedTuple):
    """How to reach a server from `node`. A service that one command has started takes only requests with its `key`."""

    url: str
    key: str | None = None
    node: str | None = None


def this_node() -> str:
    """Processes with the same one share a loopback address."""
    with contextlib.suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/net')}"
    return socket.gethostname()


def network_system(folder: Path, mounts: Path = MOUNTS) -> str | None:
    """The kind of file system that the folder is on, if that is a network's."""
    try:
        lines = [line.split() for line in mounts.read_text(errors="replace").splitlines()]
    except OSError:
        return None
    kinds = {Path(re.sub(r"\\(\d{3})", lambda code: chr(int(code[1], 8)), line[1])): line[2] for line in lines}
    kind = next((kinds[place] for place in (folder.resolve(), *folder.resolve().parents) if place in kinds), "")
    return kind if NETWORK_SYSTEMS.fullmatch(kind) else None


def _open(folder: Path) -> IO[str]:
    return os.fdopen(os.open(folder / LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o600), "r+")


def lock_folder(folder: Path) -> IO[str]:
    """The system drops the lock when its holder dies, however it dies. The holder writes its address in the file."""
    file = _open(folder)
    for _ in range(5):  # Someone who is only looking holds it for an instant.
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.02)
        except OSError as error:
            file.close()
            raise RaretailError(
                f"{folder} has no file locks ({error.strerror}); use a --data-dir on a local disk"
            ) from None
        else:
            file.truncate()
            return file
    with file:
        address = file.read().strip()
    raise FolderInUseError(
        f"a raretail server is already running on the data folder {folder}{address and ', at ' + address}; "
        "use that one, stop it, or choose another --data-dir"
    )


def announce(folder: Path, lock: IO[str], url: str, key: str | None) -> None:
    (folder / DOOR_FILE).touch(mode=0o600)
    (folder / DOOR_FILE).write_text(json.dumps(Door(url, key, this_node())))
    print(url, file=lock, flush=True)


def running_door(folder: Path) -> Door | None:
    """Waits for a server that is still starting."""
    deadline = time.monotonic() + STARTUP_SECONDS
    while (folder / LOCK_FILE).exists() and time.monotonic() < deadline:
        with _open(folder) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                if address := file.read().strip():
                    with contextlib.suppress(OSError, ValueError):
                        if (door := Door(*json.loads((folder / DOOR_FILE).read_text()))).url == address:
                            return door
                    return Door(address)
            except OSError:
                return None
            else:
                return None
        time.sleep(0.05)
    return None


def _is_at_home(folder: Path) -> bool:
    """SQLite is safe on a network disk only while one node uses it, and locks may not reach the others."""
    if folder.parent.name == NODES or not network_system(folder):
        return True
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with contextlib.suppress(FileExistsError):
        (folder / HOME_FILE).symlink_to(socket.gethostname())  # Making a link is atomic, also over NFS.
    return os.readlink(folder / HOME_FILE) == socket.gethostname()


def is_ours(door: Door | None) -> bool:
    return door is None or door.node in (None, this_node())


def folder_for_this_node(folder: Path) -> Path:
    """The folder itself, unless another node has it; then one of this node's own inside it."""
    name = re.sub(r"[^\w.-]", "_", socket.gethostname())
    own = (folder / NODES / (name + f"-{number}" * (number > 1)) for number in itertools.count(1))
    return next(each for each in itertools.chain([folder] * _is_at_home(folder), own) if is_ours(running_door(each)))
