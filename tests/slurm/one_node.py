"""Run a command beside a real Slurm of one node: ``python tests/slurm/one_node.py COMMAND...``.

It needs root, and Debian's slurm-wlm and iproute2. The daemons and the command share a private
network that has only a loopback interface, and all that Slurm stores is in a temporary folder.
A Slurm that the machine already belongs to is neither read nor reached.
"""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

PROGRAMS = ("unshare", "ip", "ss", "munged", "slurmctld", "slurmd", "sbatch")
INSIDE = "--inside-its-own-network"
CONFIG = """\
ClusterName=premov
SlurmctldHost=localhost(127.0.0.1)
# By default the daemons and srun listen on every address.
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
# A requeued job waits until its credential has expired, by default for two minutes.
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
PlugStackConfig={folder}/plugstack.conf
TmpFS={folder}
MailProg=/bin/true
MpiDefault=none
# The machine's cgroups are left alone.
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
KillWait=10
MessageTimeout=30
# The jobs mostly wait, so the node offers more cores than it has.
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=tests Nodes=localhost Default=YES
"""


def main(arguments: list[str]) -> int:
    if arguments[:1] != [INSIDE]:
        if missing := [name for name in PROGRAMS if not shutil.which(name)]:
            sys.exit(f"{missing[0]} is missing. As root: apt-get install slurm-wlm iproute2")
        if os.geteuid():
            sys.exit("Slurm's daemons need root, and so does their private network.")
        again = [sys.executable, __file__, INSIDE, *arguments]
        os.execvp("unshare", ["unshare", "--net", "--uts", *again])
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("This network has more than a loopback interface, so Slurm is not started.")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    socket.sethostname("localhost")  # whose address the daemons and srun listen on
    output("ip", "link", "set", "lo", "up")
    # Slurm asks with AI_ADDRCONFIG, for which glibc finds nothing if 127.0.0.1 is the only address.
    output("ip", "address", "add", "127.0.0.2/8", "dev", "lo")
    with tempfile.TemporaryDirectory(prefix="slurm-") as name, cluster(Path(name)):
        return subprocess.call(arguments[1:])


@contextmanager
def cluster(folder: Path) -> Iterator[None]:
    for name in list(os.environ):
        if name.startswith(("SLURM", "SBATCH_", "SRUN_", "SQUEUE_", "SCANCEL_", "SINFO_")):
            del os.environ[name]
    os.environ["SLURM_CONF"] = os.environ["PREMOV_TEST_SLURM"] = str(folder / "slurm.conf")
    (folder / "slurm.conf").write_text(CONFIG.format(folder=folder))
    folder.chmod(0o755)  # munged wants its socket to be within everybody's reach
    for name in ("state", "spool"):
        (folder / name).mkdir()
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with ExitStack() as stack:
        munged = ["munged", "--foreground", f"--socket={folder}/munge.socket", *files]
        stack.enter_context(daemon(folder, *munged))
        wait_until((folder / "munge.socket").exists, "munged did not start")
        stack.enter_context(daemon(folder, "slurmctld", "-D"))
        stack.enter_context(daemon(folder, "slurmd", "-D"))
        wait_until(lambda: output("sinfo", "-h", "-o", "%T") == "idle", "the node did not come up")
        try:
            yield
        finally:
            if jobs := output("squeue", "-h", "-o", "%F").split():
                output("scancel", *set(jobs))
                wait_until(lambda: not output("squeue", "-h"), "some jobs did not end")


@contextmanager
def daemon(folder: Path, *command: str) -> Iterator[None]:
    """In a session of its own, so that it outlives a Ctrl-C until its jobs have been cancelled."""
    log = folder / f"{command[0]}.log"
    with log.open("w") as file:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, start_new_session=True
        )
    try:
        yield
    except Exception:
        print(f"{log.name} ends:", *log.read_text().splitlines()[-15:], sep="\n", file=sys.stderr)
        raise
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def output(*command: str) -> str:
    return subprocess.check_output(command, text=True).strip()


def wait_until(condition: Callable[[], object], otherwise: str, seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"After {seconds:g} s, {otherwise}.")
        time.sleep(0.5)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
