"""The sizes of problems and logs that are accepted. docs/logs.md states them."""

MAX_INPUTS = 20
MAX_DISTURBANCES = 20
MAX_OUTPUTS = 30
MAX_LIMITS = 200
MAX_LEVELS = 64
MAX_PRIORITY = 1000
MAX_HORIZON = 200
MAX_ORDER = 60
MAX_NAME_LENGTH = 64
MAX_COVARIANCE_BYTES = 2_000_000_000

MAX_FILE_BYTES = 1_000_000_000
MIN_ROWS = 20
MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000


def longest_horizon(drives: int, outputs: int) -> int:
    """The longest horizon whose predictors' covariances, of ``outputs * drives * k`` rows at step k, fit the limit."""
    return min(MAX_HORIZON, int((3 * MAX_COVARIANCE_BYTES / 8 / (drives * outputs) ** 2) ** (1 / 3)))


def direct_bytes(outputs: int, drives: int, states: int, horizon: int) -> int:
    """The memory that the covariances of a direct fit (gls or ols) take."""
    return sum(8 * (outputs * (1 + states + k * drives)) ** 2 for k in range(1, horizon + 1))
