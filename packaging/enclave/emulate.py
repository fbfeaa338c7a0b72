#!/usr/bin/env python3
"""Boots guest kernels under QEMU's emulation, and checks all that needs no TEE hardware.

usage: emulate.py RORQUAL IMAGE_FOLDER...

An image for hardware must start its enclave, which then finds no attestation device. An image with a software enclave
must sign for a member. The guest's vsock ends in a Unix socket, so this machine needs none.
"""

import os
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

FIRMWARE = os.environ.get("OVMF", "/usr/share/ovmf/OVMF.fd")
PATIENCE_S = 180
GUEST_PORT = 7100
# Each is a sign that the kernel lacks something which it will need on hardware too.
BAD_SIGNS = ["Marking TSC unstable", "APIC disabled", "No local APIC", "Oops", "BUG:", "WARNING: CPU"]


@contextmanager
def running(command: list[str], log: Path) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("wb") as output:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.STDOUT)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def require(holds: bool, otherwise: str, log: Path) -> None:
    if not holds:
        sys.exit(f"{log.read_text(errors='replace')}\nerror: {otherwise}")


def wait_until(holds: Callable[[], bool], otherwise: str, log: Path) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        require(time.monotonic() < deadline, otherwise, log)
        time.sleep(0.1)


def qemu(image: Path, device: Path) -> list[str]:
    machine = "-accel tcg -smp 1 -m 1G -machine q35,memory-backend=ram -nographic -nodefaults -no-reboot"
    devices = "-serial stdio -object memory-backend-memfd,id=ram,size=1G -device vhost-user-vsock-pci,chardev=vsock"
    files = ["-chardev", f"socket,id=vsock,path={device}", "-bios", FIRMWARE, "-kernel", f"{image}/bzImage"]
    initrd = ["-initrd", f"{image}/initrd", "-append", "initrd=initrd"] if (image / "initrd").exists() else []
    cpu = "Icelake-Server" if image.name.startswith("tdx") else "EPYC"
    return ["qemu-system-x86_64", "-cpu", cpu, *machine.split(), *devices.split(), *files, *initrd]


def pour(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)


def relay(listener: socket.socket, guest: Path) -> None:
    """Joins each TCP connection to the guest's port, until the listener is closed."""
    with suppress(OSError):
        while True:
            host, _ = listener.accept()
            enclave = socket.socket(socket.AF_UNIX)
            enclave.connect(str(guest))
            enclave.sendall(f"CONNECT {GUEST_PORT}\n".encode())
            while enclave.recv(1) not in (b"\n", b""):
                pass
            for ends in [(host, enclave), (enclave, host)]:
                threading.Thread(target=pour, args=ends, daemon=True).start()


def is_ready(url: str) -> bool:
    with suppress(OSError), urllib.request.urlopen(f"{url}/readyz", timeout=5):
        return True
    return False


def order(rorqual: str, scratch: Path, guest: Path) -> None:
    """Runs a committee of one, so that nothing is ordered unless the guest's enclave signs it."""
    port = 20000 + os.getpid() % 1000 * 10
    url = f"http://127.0.0.1:{port + 1}"
    network = scratch / "network"
    log = scratch / "member.log"
    init = [rorqual, "init", "--dir", str(network), "--nodes", "1", "--base-port", str(port)]
    subprocess.run(init, check=True, capture_output=True)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=relay, args=(listener, guest), daemon=True).start()
        enclave = f"tcp:127.0.0.1:{listener.getsockname()[1]}"
        with running([rorqual, "run", f"{network}/node-0", "--enclave", enclave], log):
            wait_until(lambda: is_ready(url), "the member is not ready", log)
            for transaction in [b"hello", bytes(1 << 20)]:
                wait = f"{url}/v1/transactions?wait=certified"
                with urllib.request.urlopen(wait, transaction, timeout=PATIENCE_S) as answer:
                    print(f"  ordered {len(transaction)} bytes: {answer.read().decode().strip()}")


def boot(rorqual: str, image: Path, scratch: Path, stack: ExitStack) -> None:
    device = scratch / "device"
    guest = scratch / "guest"
    device_log = scratch / "device.log"
    console = scratch / "console.log"
    stack.enter_context(running(["vhost-device-vsock", "--socket", str(device), "--uds-path", str(guest)], device_log))
    wait_until(device.exists, "the vsock device did not start", device_log)
    machine = stack.enter_context(running(qemu(image, device), console))

    def shows(text: str) -> bool:
        return text in console.read_text(errors="replace")

    wait_until(lambda: machine.poll() is not None or shows("enclave listening"), "the guest hangs", console)
    require(shows("Switched to clocksource tsc"), "the clock is not the TSC, so the enclave would refuse it", console)
    for sign in BAD_SIGNS:
        require(not shows(sign), f"the kernel says {sign!r}", console)
    if image.name.endswith("-software"):
        require(shows("enclave listening"), "the enclave did not start", console)
        order(rorqual, scratch, guest)
    else:
        # The kernel makes no folder for a report while no driver has found its hardware.
        missing = "/sys/kernel/config/tsm/report/rorqual-1: No such device or address"
        require(shows(missing), "the enclave did not get as far as the attestation device", console)
        print("  the enclave started, and found no attestation device")


def main() -> None:
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for image in map(Path, sys.argv[2:]):
        print(image.name, flush=True)
        with TemporaryDirectory() as scratch, ExitStack() as stack:
            boot(sys.argv[1], image, Path(scratch), stack)


if __name__ == "__main__":
    main()
