"""The order in which dates that fall together are passed."""

import enum


class Rank(enum.IntEnum):
    """Where a value has a kink at a tie, this order picks the one-sided derivative."""

    START = enum.auto()
    PAYMENT = enum.auto()  # Also a stop, and a jump in a user's function.
    TERM = enum.auto()
    SETTLEMENT = enum.auto()  # The end of a period, when its claims are paid.
    END = enum.auto()
    TABLE = enum.auto()  # Last, so that no row beyond the term is ever read.
