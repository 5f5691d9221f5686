"""The commands for nodes that are started by hand: enodeb, ue, broker and keygen."""

from argparse import Namespace
from typing import Any

from msgspec import convert

from rapnet.cli import show
from rapnet.cli.common import INTERRUPTED, figure, print_json, say, scenario_from, warn
from rapnet.cli.node_setup import listed_names, own_ues, start_node
from rapnet.drivers.bus.keys import BROKER, write_keys
from rapnet.errors import InputError, counted, name_some, printable
from rapnet.journal.reader import open_run
from rapnet.launcher.standalone import Ending
from rapnet.outcome.result import EXIT_CODES, warnings_about
from rapnet.outcome.tally import Allocated, Tally, read_result
from rapnet.protocol.config import Admission, NodeConfig, enodeb_config, shard, ue_config
from rapnet.protocol.machine import Note
from rapnet.scenario.fault import ENODEB
from rapnet.scenario.load import load_scenario
from rapnet.scenario.spec import Scenario

_MOST_UES_SHOWN = 20


def enodeb(args: Namespace) -> int:
    # An eNodeB that is told whom to expect needs a capacity and settings, but no UEs.
    scenario = scenario_from(args, whole=not (args.expect or args.count or args.serve))
    expected = listed_names(args.expect) or ([] if args.count or args.serve else scenario.names)
    terms = Admission(tuple(expected), args.count or 0, serve=args.serve, pace=args.pace)
    config = enodeb_config(scenario, terms)
    _warn_of_others_faults(scenario, config)
    waiting = name_some(expected) or (counted(args.count, "UE") if args.count else "UEs")

    def on_note(note: Note) -> None:
        if note.event in ("evicted", "refused") or (
            args.serve and note.event in ("joined", "left")
        ):
            reason = note.details.get("reason")
            say(f"{note.details['ue']} {note.event}" + (f": {reason}" if reason else ""))
        elif note.event == "allocated" and args.serve:
            epoch = Tally().epoch(convert(note.details, Allocated), config.scenario)
            if args.json:
                print_json(epoch, one_line=True)
            else:
                show.print_epoch(epoch, note.epoch)
                print(end="", flush=True)
            warn(warnings_about([epoch]))

    ending = start_node(config, args, [ENODEB], f"waiting for {waiting}", on_note)
    if args.serve:
        return _farewell(ending)
    result = read_result(open_run([ending.log]))
    result.log, result.reason = str(ending.log.parent), ending.reason or None
    code = show.finish(result, args)
    return INTERRUPTED if ending.interrupted else code


def ue(args: Namespace) -> int:
    scenario = _ues_scenario(args)
    names = own_ues(args, scenario)
    if not names:
        say("This shard has no UEs, as there are more tasks than UEs.")
        return 0
    config = ue_config(scenario, names, link_faults=True)
    held: dict[int, dict[str, Any]] = {}  # by epoch

    def on_note(note: Note) -> None:
        details = note.details
        if note.event == "found":
            held.clear()
        elif note.event == "split":
            epoch = held.get(note.epoch)
            if epoch is None or epoch["cycle"] != details["cycle"]:
                if not args.json:  # under a serving eNodeB, epochs never end
                    held.clear()
                epoch = held[note.epoch] = {"cycle": details["cycle"], "ues": {}}
            own = {"name": details["ue"], "rate": details["rate"], "apps": details["apps"]}
            epoch["time"], epoch["ues"][details["ue"]] = details["time"], own
            if not args.json and len(epoch["ues"]) <= _MOST_UES_SHOWN:
                apps = ", ".join(f"{app['name']} {figure(app['rate'])}" for app in own["apps"])
                text = f"{own['name']}, epoch {note.epoch}: rate {figure(own['rate'])} ({apps})"
                print(printable(text), flush=True)

    ending = start_node(config, args, names, f"as {name_some(names, 4)}", on_note)
    if args.json:
        epochs = [
            {"time": e["time"], "ues": [e["ues"][name] for name in names if name in e["ues"]]}
            for e in held.values()
        ]
        status = "failed" if ending.status == "refused" else ending.status
        print_json({"status": status, "log": str(ending.log.parent), "epochs": epochs})
    elif len(names) > _MOST_UES_SHOWN:
        say(f"Only {_MOST_UES_SHOWN} of {len(names):,} UEs are shown; --json lists them all.")
    code = _farewell(ending)
    return INTERRUPTED if ending.interrupted else code


def broker(args: Namespace) -> int:
    scenario = load_scenario({"capacity": 1}, {"seed": args.seed}, args.fault or (), whole=False)
    if deadly := [str(fault) for fault in scenario.faults if fault.kills]:
        raise InputError(f"a broker cannot kill a node; give --fault {deadly[0]} to that node")
    config = NodeConfig("broker", BROKER, scenario)
    return _farewell(start_node(config, args, [], "relaying until Ctrl-C", lambda note: None))


def keygen(args: Namespace) -> int:
    if args.name:
        groups = {
            "+".join(names): names for names in (listed_names([given]) for given in args.name)
        }
    else:
        names = _ues_scenario(args).names
        groups = {name: [name] for name in names}
        if args.shards:
            shards = range(min(args.shards, len(names)))
            groups = {f"shard-{index}": shard(names, index, args.shards) for index in shards}
    paths = write_keys(args.out, groups)
    print(printable(f"Wrote {name_some([path.name for path in paths])} to {args.out}."))
    say("Give each node its own file, or this folder, with --keys. Keep them secret.")
    return 0


def _farewell(ending: Ending) -> int:
    code = EXIT_CODES[ending.status]
    if ending.reason and not ending.interrupted:
        say(f"{'error' if code in (1, 2) else 'warning'}: {ending.reason}")
    say(f"Log: {ending.log}")
    return code


def _ues_scenario(args: Namespace) -> Scenario:
    """Only the eNodeB has a use for the capacity, so a file need not give one here."""
    return scenario_from(args, {"capacity": 1})


def _warn_of_others_faults(scenario: Scenario, config: NodeConfig) -> None:
    others = [str(fault) for fault in scenario.faults if fault not in config.scenario.faults]
    warn(f"{spec} strikes only if that UE's own command has it too." for spec in others)
