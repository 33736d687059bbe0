"""An unmodified p4runtime-shell, from its own environment, against our agent."""

import subprocess

import pytest

from tcamlab.testbed.cli.shell import SHELL_PYTHON
from tests.support import ROOT, TCAMLAB, tcamlab

needs_shell = pytest.mark.skipif(
    not SHELL_PYTHON.exists(), reason="p4runtime-shell is not installed: `make test` installs it"
)
pytestmark = [needs_shell, pytest.mark.alone]

SESSION = """
import sys
import p4runtime_sh.shell as sh

address, p4info, program = sys.argv[1:]
config = sh.FwdPipeConfig(p4info, program)
sh.setup(device_id=1, grpc_addr=address, election_id=(0, 1), config=config)

entry = sh.TableEntry("tcam")(action="forward")
entry.match["ipv4_dst"] = "10.0.0.0&&&255.0.0.0"
entry.action["port"] = "2"
entry.priority = 7
entry.insert()
entry.action["port"] = "3"
entry.modify()
[found] = sh.TableEntry("tcam").read()
print("read:", found.priority, found.action["port"].value)
[counter] = sh.DirectCounterEntry("tcam_counter").read()
print("counted:", counter.packet_count)
try:
    entry.insert()
except Exception as error:
    print("again:", "ALREADY_EXISTS" in str(error))
entry.delete()
print("left:", len(list(sh.TableEntry("tcam").read())))

packets = sh.PacketIn()
sh.PacketOut(payload=b"a frame for the CPU port", egress_port="255").send()
[message] = packets.sniff(timeout=2)
print("packet-in:", message.packet.payload)
sh.teardown()
"""


def test_a_full_session(target):
    command = [*TCAMLAB, "switch", "--listen", "127.0.0.1:0", "--target", target]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as switch:
        try:
            address = switch.stdout.readline().split()[-1]
            files = [ROOT / "p4/compiled" / name for name in ("switch.p4info.txtpb", "switch.json")]
            session = [SHELL_PYTHON, "-P", "-c", SESSION, address, *files]
            done = subprocess.run(session, capture_output=True, text=True, timeout=60)
        finally:
            switch.terminate()
    assert done.returncode == 0, done.stderr
    for line in ("read: 7 b'\\x03'", "counted: 0", "again: True", "left: 0"):
        assert line in done.stdout
    assert "packet-in: b'a frame for the CPU port'" in done.stdout


@pytest.mark.mininet
def test_the_shell_takes_a_running_switch_and_the_controller_takes_it_back(tmp_path):
    typed = tmp_path / "typed"
    typed.write_text(
        'e = table_entry["tcam"](action="drop"); e.match["l4_dst"] = "23"; e.priority = 5000\n'
        "e.insert()\nexit\n"
    )
    shell = f"sh IPYTHONDIR={tmp_path} {' '.join(TCAMLAB)} shell s2 --testbed $PPID < {typed}"
    done = tcamlab("run", "--exec", shell, "--exec", "pingall; rules s2")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "l4_dst=23" in done.stdout
