"""Reads +GROUP and -GROUP lines, and kills the groups that are left when its parent is gone, even by kill -9."""

import contextlib
import os
import signal
import sys

if __name__ == "__main__":
    groups: set[int] = set()
    for line in sys.stdin:
        (groups.add if int(line) > 0 else groups.discard)(abs(int(line)))
    for group in groups:
        with contextlib.suppress(OSError):
            os.killpg(group, signal.SIGKILL)
