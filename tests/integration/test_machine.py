"""What a live run needs of the machine, what it leaves there, and which frames it carries."""

import subprocess
import sys

import pytest

from tests.support import TCAMLAB, assert_refused, isolated, prompt_waits, tcamlab

pytestmark = pytest.mark.mininet
COMMAND = " ".join(TCAMLAB)


def test_a_run_leaves_sysctls_links_and_namespaces_as_they_were(target, tmp_path):
    def machine():
        names = "net kernel.pty.max fs.file-max fs.inotify"
        state = f"sysctl {names} | grep -v _count; ip -o link | cut -d: -f2; ip netns"
        return subprocess.run(state, shell=True, capture_output=True, text=True).stdout

    before = machine()
    listing = (
        "py ' '.join(__import__('os').readlink(f'/proc/{n.pid}/ns/net') for n in net.values())"
    )
    done = tcamlab("run", "--target", target, "--exec", "pingall", "--exec", listing)
    assert (done.returncode, done.stderr.count("GOAWAY"), "net.core" in before) == (0, 0, True)
    assert machine() == before
    ours = set(done.stdout.splitlines()[-1].split())
    left = subprocess.run(
        "readlink /proc/[0-9]*/ns/net", shell=True, capture_output=True, text=True
    )
    assert (len(ours), ours & set(left.stdout.split())) == (6, set())


def test_a_missing_capability_is_named_at_once():
    without = ["setpriv", "--bounding-set", "-net_admin,-sys_admin", *TCAMLAB]
    assert_refused(isolated(*without, "run"), "CAP_NET_ADMIN and CAP_SYS_ADMIN")
    done = isolated(*without, "doctor")
    assert (done.returncode, "CAP_NET_ADMIN" in done.stdout) == (1, True)


def test_tcp_passes_a_switch_on_new_veths_and_their_offloads_come_back(target):
    script = f"""
        mount -t tmpfs none /run
        for n in 1 2; do
            ip netns add n$n; ip link add v$n type veth peer name e netns n$n; ip link set v$n up
            ip -n n$n address add 10.0.0.$n/24 dev e; ip -n n$n link set e up
        done
        mkfifo /run/a /run/b
        {COMMAND} switch -i 1@v1 -i 2@v2 --target {target} > /run/a & switch=$!
        read line < /run/a
        {COMMAND} controller 127.0.0.1:9559 --app learning > /run/b & controller=$!
        read line < /run/b
        head -c 300000 /dev/zero | ip netns exec n2 timeout 30 socat -u - TCP-LISTEN:80 &
        ip netns exec n1 timeout 30 socat -u TCP:10.0.0.2:80,retry=9 - | wc -c
        kill $controller $switch; wait
        ip netns exec n1 ethtool -k e | grep ^tx-checksumming
    """
    done = isolated("unshare", "--mount", "sh", "-c", script)
    assert done.stdout == "300000\ntx-checksumming: on\n", done.stderr


def test_pings_resume_after_a_host_changes_its_mac_address(target):
    change = "h2 ip link set h2-eth0 address 02:00:00:00:00:%d"
    script = ["h1 ping -c1 h2", change % 77, "h2 ping -c1 -w3 h1 >/dev/null", change % 78]
    script += ["h1 ip neigh flush all", "h1 ping -c1 -i0.2 -w5 h2 >/dev/null"]
    done = tcamlab(
        "run", "--topo", "linear:2", "--target", target, *(f"--exec={x}" for x in script)
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_jumbo_frames_and_runts_are_carried_whole(target, tmp_path):
    opened = (
        "import socket; s = socket.socket(17, 3); s.bind(('%s-eth0', 0x9000)); s.settimeout(9)\n"
    )
    hear = "open('ready', 'w')\nprint([len(s.recv(99)) for _ in range(4)])"
    (tmp_path / "hear").write_text(opened % "h2" + hear)
    frame = "bytes.fromhex('000000000002 000000000001 9000')"
    (tmp_path / "send").write_text(opened % "h1" + f"for n in range(4): s.send({frame} + bytes(n))")
    rules = [
        f"table_add s{n} tcam forward ether_type=0x9000 => {port} 1" for n, port in ((1, 2), (2, 1))
    ]
    script = [f"h{n} ip link set h{n}-eth0 mtu 30000" for n in (1, 2)]
    script += ["h1 ping -c2 -i0.2 -M do -s 29000 h2", *rules, f"h2 {sys.executable} hear > heard &"]
    script += [
        prompt_waits(tmp_path, "[ -e ready ]"),
        f"h1 {sys.executable} send",
        "h2 wait; cat heard",
    ]
    flags = ["--topo", "linear:2", "--target", target, *(f"--exec={x}" for x in script)]
    done = tcamlab("run", *flags, cwd=tmp_path)
    assert (done.returncode, "[14, 15, 16, 17]" in done.stdout) == (0, True), (
        done.stdout + done.stderr
    )
