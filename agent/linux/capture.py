"""Recording an interface to a pcap file, the same way on either target."""

import asyncio
import struct
import time
from itertools import count
from pathlib import Path
from typing import BinaryIO

from tcamlab.agent.linux.wire import Wire
from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.owner import give_to_user, make_folder

# Microsecond timestamps, version 2.4, whole frames, Ethernet.
_FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 18, 1)
_RECORD = struct.Struct("<IIII")


class Capture:
    """A capture of both directions of an interface, in FOLDER/INTERFACE.pcap.

    If that file exists, the new one gets a number in its name.
    """

    def __init__(self, interface: str, folder: Path, namespace: int | None = None) -> None:
        self._wire = Wire(interface, namespace, both_ways=True)
        self._file = _create(folder, interface)
        self._file.write(_FILE_HEADER)
        self._epoch = time.time() - asyncio.get_running_loop().time()  # gaps are in model time
        self._wire.listen(self._record)

    def close(self) -> None:
        self._wire.close()
        self._file.close()

    def _record(self, frame: bytes, at: float) -> None:
        seconds, micros = divmod(int((at + self._epoch) * 1e6), 1_000_000)
        self._file.write(_RECORD.pack(seconds, micros, len(frame), len(frame)) + frame)


def _create(folder: Path, interface: str) -> BinaryIO:
    names = (f"{interface}.pcap" if n == 1 else f"{interface}.{n}.pcap" for n in count(1))
    try:
        make_folder(folder)
        path = next(folder / name for name in names if not (folder / name).exists())
        # Unbuffered, so that the file is whole while it is read, and after a kill.
        file = path.open("xb", buffering=0)
        give_to_user(path)
        return file
    except OSError as error:
        raise TcamlabError(f"cannot write captures to {folder}: {error.strerror}") from None
