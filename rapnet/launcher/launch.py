"""A run from start to end: check the hosts, start the nodes, wait, and bring the logs home."""

import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import NamedTuple

from rapnet.drivers.bus.address import Address
from rapnet.errors import InputError, RapnetError, name_some
from rapnet.journal.folder import create_run_folder, new_id
from rapnet.launcher import plan, talk
from rapnet.launcher.channel import Channel, Inbox
from rapnet.scenario.hosts import Host
from rapnet.scenario.spec import Scenario

_FAN_OUT = 8  # sshd begins to refuse at 10 unauthenticated connections, as a jump host may see
_START_WAIT = 120.0  # since the last process came up
_LAST_WORD_WAIT = 0.5  # for UEs to hear the eNodeB's goodbye and end by themselves
_QUIET_WAIT = 10.0  # then a host that still owes logs counts as cut off


class Launch(NamedTuple):
    folder: Path
    failure: str | None  # that the logs cannot tell of
    warnings: list[str]


class InterruptedRun(KeyboardInterrupt):
    """Ctrl-C, raised once the nodes are down and their logs are in `args[0]`."""


def launch(
    scenario: Scenario,
    log_dir: Path,
    hosts: list[Host] | None = None,
    *,
    processes: int | None = None,
    pace: float = 0.0,
    install: bool = False,
    insecure: bool = False,
    on_progress: Callable[[str], None] = lambda text: None,
) -> Launch:
    placements = plan.place(scenario, hosts or [plan.THIS_MACHINE], processes, pace)
    fleet = _Fleet(placements, len(scenario.ues), on_progress)
    try:
        fleet.connect(install)
        folder = create_run_folder(log_dir, new_id())
        try:
            fleet.start(folder, secure=bool(hosts) and not insecure)
            fleet.await_enodeb()
        except KeyboardInterrupt:
            raise InterruptedRun(folder) from None
        finally:
            fleet.wind_down()
    finally:
        fleet.close()
    if fleet.error:
        raise fleet.error
    return Launch(folder, fleet.failure, fleet.warnings)


class _Fleet:
    def __init__(
        self, placements: list[plan.Placement], ue_count: int, on_progress: Callable[[str], None]
    ) -> None:
        self.error: RapnetError | None = None
        self.failure: str | None = None
        self.warnings: list[str] = []
        self._placements, self._ue_count, self._on_progress = placements, ue_count, on_progress
        self._inbox: Inbox = SimpleQueue()
        self._nodes = {Channel(host, self._inbox): nodes for host, nodes in placements}
        self._busy: set[Channel] = set()
        self._ready = dict.fromkeys(self._nodes, 0)
        self._remote_folders: dict[Channel, str] = {}
        self._port = 0
        self._under_way = self._enodeb_ended = False

    def connect(self, install: bool) -> None:
        problems: dict[Channel, str | None] = {}
        gate = threading.Semaphore(_FAN_OUT)
        if install:
            from rapnet.launcher import install as installer

            wheel = installer.build_wheel()

        def prepare(channel: Channel) -> None:
            with gate:
                try:
                    remote = install and not channel.host.local
                    if not (problem := installer.install(channel.host, wheel) if remote else None):
                        channel.open(install)
                        problem = channel.check()
                except (RapnetError, OSError) as error:
                    problem = str(error)
                problems[channel] = problem

        self._on_progress("installing on the hosts" if install else "starting")
        threads = [threading.Thread(target=prepare, args=(c,), daemon=True) for c in self._nodes]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        if found := [f"host {c.host.name!r}: {problems[c]}" for c in self._nodes if problems[c]]:
            heading = [f"{len(found)} hosts cannot take part:"] if len(found) > 1 else []
            raise InputError("\n  ".join(heading + found))

    def start(self, folder: Path, secure: bool) -> None:
        self._folder = folder
        home = next(channel for channel in self._nodes if channel.host.enodeb)
        assert home.banner is not None
        reach = plan.reachable_host(home.host, home.banner, alone=len(self._nodes) == 1)
        orders = plan.orders(self._placements, reach, secure)
        for number, (channel, nodes) in enumerate(zip(self._nodes, orders, strict=True), 1):
            if channel.host.local:
                channel.send(talk.Start(nodes, str(folder.absolute())))
            else:
                name = self._remote_folders[channel] = f"logs/{folder.name}-{number}"
                channel.send(talk.Start(nodes, name, channel.host.workdir, remote=True))
            self._busy.add(channel)
        while late := [
            c.host.name for c, nodes in self._nodes.items() if self._ready[c] < len(nodes)
        ]:
            if self.error:
                return
            if not self._handle_next(_START_WAIT):
                raise RapnetError(
                    f"waited {_START_WAIT:g} s for nodes to start on {name_some(late)}"
                )
        self._under_way = True
        for channel in self._nodes:
            channel.send(talk.Go(str(Address(reach, self._port))))

    def await_enodeb(self) -> None:
        # The eNodeB has deadlines of its own, and ssh notices a host that has gone.
        while not (self.error or self._enodeb_ended):
            self._handle_next(1.0)
        while self._busy and not self.error and self._handle_next(_LAST_WORD_WAIT):
            pass

    def wind_down(self) -> None:
        self._on_progress("collecting the logs")
        for channel in self._busy:
            channel.send(talk.Halt())
        while self._busy and self._handle_next(_QUIET_WAIT):
            pass
        for channel in self._busy:
            self._lose(channel, "it stopped answering")

    def close(self) -> None:
        for channel in self._nodes:
            channel.hang_up()
        for channel in self._nodes:
            channel.reap(0 if channel in self._busy or channel.banner is None else 5)

    def _handle_next(self, timeout: float) -> bool:
        try:
            channel, report = self._inbox.get(timeout=timeout)
        except Empty:
            return False
        match report:
            case talk.Ready(address):
                self._ready[channel] += 1
                self._port = Address.parse(address).port if address else self._port
            case talk.Progress():
                self._on_progress(self._describe(report))
            case talk.Failed(reason, bad_input):
                where = "" if channel.host.local else f"host {channel.host.name!r}: "
                self.error = self.error or (InputError if bad_input else RapnetError)(
                    where + reason
                )
            case talk.Unheard(story) if not channel.host.local:
                advice = "See address and port in the host file."
                self.warnings.append(f"On host {channel.host.name!r}, {story}. {advice}")
            case talk.Exited(enodeb, code):
                self._exited(channel, enodeb, code)
            case talk.LogChunk(file, data):
                self._store(Path(file).name, zlib.decompress(data))
            case talk.Done():
                self._busy.discard(channel)
                if self.error is None:
                    channel.send(talk.Received())
            case None if channel in self._busy:
                self._busy.remove(channel)
                self._lose(channel, channel.explain_end())
        return True

    def _exited(self, channel: Channel, enodeb: bool, code: int) -> None:
        self._enodeb_ended |= enodeb
        how = f"was killed by signal {-code}" if code < 0 else f"ended with code {code}"
        if enodeb and code:
            self.failure = f"the eNodeB {how}"
        if code and not self._under_way and self.error is None:
            self.error = RapnetError(f"a node on {channel.host.name} {how} while starting")

    def _lose(self, channel: Channel, cause: str) -> None:
        host = channel.host
        ues = [name for node in self._nodes[channel] for name in node.scenario.names]
        story = (
            f"lost host {host.name!r} ({name_some(['the eNodeB'] * host.enodeb + ues)}): {cause}"
        )
        if not self._under_way:
            self.error = self.error or RapnetError(story)
        elif host.enodeb and not self._enodeb_ended:
            self._enodeb_ended, self.failure = True, story
        if channel in self._remote_folders:
            place = f"{host.workdir or talk.REMOTE_WORKDIR}/{self._remote_folders[channel]}"
            story += f". Its logs here may be cut short; its own copies are in {place}"
        self.warnings.append(f"The launcher {story}.")

    def _store(self, name: str, data: bytes) -> None:
        try:
            with (self._folder / name).open("ab") as file:
                file.write(data)
        except OSError as error:
            reason = f"cannot write the log {self._folder / name}: {error.strerror}"
            self.error = self.error or RapnetError(f"{reason}; the hosts keep their copies")

    def _describe(self, progress: talk.Progress) -> str:
        if progress.epoch == 1 and not progress.round:
            return f"{progress.joined:,} of {self._ue_count:,} UEs have joined"
        evicted = f", {progress.evicted:,} evicted" if progress.evicted else ""
        return f"epoch {progress.epoch}, round {progress.round}{evicted}"
