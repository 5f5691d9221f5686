"""Three ways to drive the same state machines: the bus, the simulator and replay."""
