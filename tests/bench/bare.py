"""The baseline: prices out on PUB and bids back on ROUTER, with no logging or mathematics.

`bare.py UES ROUNDS` starts the UE processes, and prints rounds per second.
"""

import subprocess
import sys
import time

import msgpack
import zmq


def enodeb(ues, rounds):
    context = zmq.Context()
    publisher, router = context.socket(zmq.XPUB), context.socket(zmq.ROUTER)
    publisher.xpub_verbose = True
    ports = [str(s.bind_to_random_port("tcp://127.0.0.1")) for s in (publisher, router)]
    children = [subprocess.Popen([sys.executable, __file__, "ue", *ports]) for _ in range(ues)]
    for _ in children:
        publisher.recv()
        router.recv_multipart()
    began = time.perf_counter()
    for number in range(rounds):
        publisher.send(msgpack.packb({"type": "price", "round": number, "price": 0.5}))
        for _ in children:
            msgpack.unpackb(router.recv_multipart()[1])
    print(rounds / (time.perf_counter() - began))
    publisher.send(msgpack.packb({"type": "stop"}))
    for child in children:
        child.wait()


def ue(publish_port, router_port):
    context = zmq.Context()
    subscriber, dealer = context.socket(zmq.SUB), context.socket(zmq.DEALER)
    subscriber.subscribe(b"")
    subscriber.connect(f"tcp://127.0.0.1:{publish_port}")
    dealer.connect(f"tcp://127.0.0.1:{router_port}")
    dealer.send(b"here")
    while (price := msgpack.unpackb(subscriber.recv()))["type"] == "price":
        dealer.send(msgpack.packb({"type": "bid", "round": price["round"], "bid": 1.5}))


if __name__ == "__main__":
    if sys.argv[1] == "ue":
        ue(*sys.argv[2:])
    else:
        enodeb(*map(int, sys.argv[1:]))
