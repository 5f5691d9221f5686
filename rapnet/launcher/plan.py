"""Which processes a run has, and on which hosts."""

from typing import NamedTuple

import msgspec

from rapnet.drivers.bus.address import Address
from rapnet.launcher import talk
from rapnet.protocol.config import Admission, NodeConfig, enodeb_config, pack, shard, ue_config
from rapnet.scenario.hosts import Host, unplaced
from rapnet.scenario.spec import Scenario

THIS_MACHINE = Host("this machine", enodeb=True, address="127.0.0.1", local=True)


class Placement(NamedTuple):
    host: Host
    nodes: list[NodeConfig]


def place(
    scenario: Scenario, hosts: list[Host], processes: int | None, pace: float
) -> list[Placement]:
    """UEs that the host file leaves open go to the open hosts, the eNodeB's only if it must."""
    settings = scenario.protocol
    grace = settings.evict_after if hosts == [THIS_MACHINE] else settings.join_timeout
    enodeb = enodeb_config(scenario, Admission(tuple(scenario.names), grace=grace, pace=pace))
    free = [index for index, host in enumerate(hosts) if host.ues is None]
    free = [index for index in free if not hosts[index].enodeb] or free
    rest = unplaced(hosts, scenario.names)
    shares = [
        shard(rest, free.index(index), len(free)) if index in free else list(host.ues or ())
        for index, host in enumerate(hosts)
    ]
    busy = [index for index, names in enumerate(shares) if names]
    placements = []
    for index, (host, names) in enumerate(zip(hosts, shares, strict=True)):
        own = None
        if processes and names:
            own = max(1, processes // len(busy) + (busy.index(index) < processes % len(busy)))
        nodes = [enodeb] if host.enodeb else []
        nodes += [ue_config(scenario, x, link_faults=False) for x in pack(scenario, names, own)]
        if nodes:
            placements.append(Placement(host, nodes))
    return placements


def reachable_host(host: Host, banner: talk.Banner, alone: bool) -> str:
    """Where the UEs find the eNodeB: as the file says, or else where ssh found its host."""
    if host.address:
        return host.address.strip("[]")
    if banner.address and (alone or not Address(banner.address, 0).is_loopback):
        return banner.address
    return "127.0.0.1" if alone else banner.hostname


def orders(placements: list[Placement], reach: str, secure: bool) -> list[list[talk.NodeOrder]]:
    """Each host's orders, with keys made for this run alone if it is to be `secure`."""
    keys = []
    if secure:
        from rapnet.drivers.bus.keys import generate

        ue_nodes = [node for _, nodes in placements for node in nodes if node.role == "ue"]
        own, _, others = generate([node.scenario.names for node in ue_nodes])
        keys = msgspec.to_builtins([own, *others])

    def order(host: Host, node: NodeConfig) -> talk.NodeOrder:
        config = msgspec.Raw(msgspec.json.encode(node.to_json()))
        if node.role == "ue":
            return talk.NodeOrder(config, keys.pop(1) if keys else None)
        bind = str(Address(reach, host.port))
        return talk.NodeOrder(config, keys[0] if keys else None, bind, host.publish_port)

    return [[order(host, node) for node in nodes] for host, nodes in placements]
