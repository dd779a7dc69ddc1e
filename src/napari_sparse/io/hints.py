"""What a user can tell a reader about an ambiguous file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Hints:
    """The `key` and `decimal` arguments of `read`, which documents them."""

    key: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")

    def number(self, count: int, what: str) -> int:
        """Return which of a file's `count` numbered images the key chooses."""
        if self.key is None:
            return 0
        if not (self.key.isdecimal() and int(self.key) < count):
            raise ValueError(f"It has {count} {what}: give a key from 0 to {count - 1}.")
        return int(self.key)
