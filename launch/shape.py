"""Join a cell as a UE, and limit this host's traffic to one port to the rate that is granted.

    python launch/shape.py eth0 5201 tcp://cell:5555 phone [KEYS]

Rates are taken to be in Mbit/s. Each line of standard input is a new CQI. Needs root and `tc`.
Other traffic is left alone, so that the UE can still reach the eNodeB while its rate is 0.
"""

import asyncio
import signal
import subprocess
import sys

import rapnet


def tc(*lines: str) -> None:
    subprocess.run(["tc", "-batch", "-"], input="\n".join(lines) + "\n", text=True, check=True)


def limit(device: str, rate: float) -> None:
    bits = max(round(rate * 1e6), 8)  # tc takes no rate of 0
    burst = max(bits // 160, 1600)  # 50 ms, which a busy host needs to reach the rate
    shaping = f"rate {bits}bit burst {burst} cburst {burst} quantum 1514"
    tc(f"class replace dev {device} parent 1: classid 1:1 htb {shaping}")


async def follow_input(ue) -> None:
    reader = asyncio.StreamReader()
    loop = asyncio.get_running_loop()
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), sys.stdin)
    async for line in reader:
        try:
            await ue.update(cqi=line.decode(errors="replace"))
        except rapnet.InputError as error:
            print(error, file=sys.stderr)


async def shape(device: str, address: str, name: str, keys: str | None) -> None:
    table = {"name": name, "cqi": 7, "app": [{"utility": "log", "k": 1}]}
    async with rapnet.connect(address, table, keys=keys) as ue:
        changes = asyncio.create_task(follow_input(ue))
        async for grant in ue:
            await asyncio.to_thread(limit, device, grant.rate)
            print(grant.rate, flush=True)
        changes.cancel()


def main(device: str, port: str, address: str, name: str, keys: str | None = None) -> None:
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    tc(f"qdisc add dev {device} root handle 1: htb")
    try:
        limit(device, 0)
        tc(f"filter add dev {device} parent 1: u32 match ip dport {int(port)} 0xffff flowid 1:1")
        asyncio.run(shape(device, address, name, keys))
    finally:
        tc(f"qdisc del dev {device} root")


if __name__ == "__main__":
    if len(sys.argv) not in (5, 6) or not sys.argv[2].isdecimal():
        sys.exit(__doc__)
    try:
        main(*sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
    except (rapnet.RapnetError, subprocess.CalledProcessError, OSError) as error:
        sys.exit(f"error: {error}")
