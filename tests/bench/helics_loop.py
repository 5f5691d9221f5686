"""The same loop in HELICS: value federates on its ZeroMQ core, and one time step a round.

`helics_loop.py UES ROUNDS` starts the UE processes, and prints rounds per second.
"""

import random
import subprocess
import sys
import time

import helics as h


def federate(name, port, *, waits):
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    h.helicsFederateInfoSetCoreInitString(
        info, f"--federates=1 --broker_address=tcp://127.0.0.1 --brokerport={port}"
    )
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, 1.0)
    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_WAIT_FOR_CURRENT_TIME_UPDATE, waits)
    joined = h.helicsCreateValueFederate(name, info)
    return joined, h.helicsFederateRegisterGlobalTypePublication(joined, name, "double", "")


def enodeb(ues, rounds):
    # HELICS also takes the ports after this one, so it must stay clear of those the system deals.
    port = random.randrange(20_000, 30_000, 200)
    broker = h.helicsCreateBroker(
        "zmq", "", f"--federates={ues + 1} --local_interface=tcp://127.0.0.1 --port={port}"
    )
    command = [sys.executable, __file__, "ue", str(port), str(rounds)]
    children = [subprocess.Popen([*command, f"ue{index}"]) for index in range(ues)]
    # Waiting for the current step's updates lets price and bids share one step.
    own, price = federate("price", port, waits=True)
    bids = [h.helicsFederateRegisterSubscription(own, f"ue{index}", "") for index in range(ues)]
    h.helicsFederateEnterExecutingMode(own)
    began = time.perf_counter()
    for step in range(1, rounds + 1):
        h.helicsPublicationPublishDouble(price, step)
        h.helicsFederateRequestTime(own, step)
        if sum(map(h.helicsInputGetDouble, bids)) != step * ues:
            sys.exit("a bid did not answer its round's price")
    print(rounds / (time.perf_counter() - began))
    h.helicsFederateDisconnect(own)
    for child in children:
        child.wait()
    h.helicsBrokerWaitForDisconnect(broker, 5000)


def ue(port, rounds, name):
    own, bid = federate(name, port, waits=False)
    price = h.helicsFederateRegisterSubscription(own, "price", "")
    h.helicsFederateEnterExecutingMode(own)
    for step in range(1, int(rounds) + 1):
        h.helicsFederateRequestTime(own, step)
        h.helicsPublicationPublishDouble(bid, h.helicsInputGetDouble(price))
    h.helicsFederateDisconnect(own)


if __name__ == "__main__":
    if sys.argv[1] == "ue":
        ue(*sys.argv[2:])
    else:
        enodeb(*map(int, sys.argv[1:]))
