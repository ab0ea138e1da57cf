"""The sizes past which a campaign refuses at once, rather than run out of time or memory."""

MAX_RUNS = 250_000  # Told and pending together.
MAX_EXACT_RUNS = 5_000  # The target's and the pending ones. Time grows with the cube of this.
MAX_RUN_CELLS = 25_000_000  # Runs times inputs.
MAX_INPUTS = 500  # The fit's time grows with the cube of the number of length scales.
MAX_INPUTS_OF_OWN_KERNEL = 5_000  # Enough for a fingerprint, which needs none.
MAX_SOURCES = 50
MAX_CATEGORIES = 200  # Of one input.
MAX_LISTED_VALUES = 10_000  # Likewise.
MAX_OUTCOMES = 50
MAX_OBJECTIVES = 4  # The cells that measure a front grow as a power of this.
MAX_CONSTRAINTS = 1_000
MAX_CONSTRAINT_LENGTH = 20_000
MAX_BATCH = 1_000
MAX_POOL_ROWS = 1_000_000
MAX_POOL_CELLS = 20_000_000
MAX_SAVED_BYTES = 1_000_000_000


def check_limit(count: int, limit: int, what: str) -> None:
    """Raise a ValueError if `count` of `what` (a plural) is more than `limit`."""
    if count > limit:
        raise ValueError(f"Too many {what}: {count:,}, and the limit is {limit:,}.")
