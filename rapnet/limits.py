"""Sizes past which rapnet refuses its input. docs/limits.md lists them for users."""

FILE_BYTES = 64 * 2**20
TRACE_BYTES = 512 * 2**20
TRACE_LINE_CHARACTERS = 100_000
EPOCHS = 100_000  # that traces make
SAMPLES = 1_000_000  # of all UEs together, each of which goes into a log's header
NESTING = 32
UES = 1_000_000
APPS = 2_000_000
APPS_PER_UE = 1_000
UES_PER_PROCESS = 20_000
NAME_BYTES = 200
RUNGS = 1_024
UPLINK_BYTES = 64 * 2**10
DOWNLINK_BYTES = 4 * 2**20
LOG_LINE_BYTES = 256 * 2**20
SWEEP_RUNS = 1_000_000
PACE = 3_600  # nodes log heartbeats all through a pause, in the simulator too

# Products of two such numbers stay far from overflow, and above model.clearing.IDLE_LOG_PRICE.
SMALLEST = 1e-18
LARGEST = 1e18
