"""The sizes of problems and logs that are accepted. docs/reference/files.md states them."""

MAX_INPUTS = 20
MAX_DISTURBANCES = 20
MAX_OUTPUTS = 30
MAX_LIMITS = 200
MAX_LEVELS = 64
MAX_PRIORITY = 1000
MAX_HORIZON = 200
MAX_INTERVAL = 1000  # periods between two readings of a slow sensor
MAX_AGE = 200  # periods by which a reading is late
MAX_ORDER = 60
MAX_GIVEN_STATES = 200  # of a system that is given in place of a log, with those that hold its dead times
MAX_TIME_CONSTANTS = 10  # of one known pair
MAX_NAME_LENGTH = 64
MAX_PARAMETERS = 1500  # of a surrogate whose order is given; the fit's work grows with their square
MAX_DIRECT_BYTES = 1_000_000_000  # of the covariances of an estimator that is given; designing holds three such sets
MAX_DERIVATIVES = 50_000_000  # in one array of the surrogate's Jacobian: parameters times states squared
_HORIZON_WORK = 750_000_000  # the most for horizon ** 3 * (drives * outputs) ** 2

MAX_FILE_BYTES = 1_000_000_000
MIN_ROWS = 20
MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000


def longest_horizon(drives: int, outputs: int) -> int:
    """Return the longest horizon for so many signals. A design's work and the size of a step's program set it."""
    return min(MAX_HORIZON, int((_HORIZON_WORK / (drives * outputs) ** 2) ** (1 / 3)))


def direct_bytes(outputs: int, drives: int, states: int, horizon: int) -> int:
    """Return the memory that the covariances of a direct fit (gls or ols) take."""
    return sum(8 * (outputs * (1 + states + k * drives)) ** 2 for k in range(1, horizon + 1))
