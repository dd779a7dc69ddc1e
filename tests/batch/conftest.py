from tests.cli.conftest import command, level

__all__ = ["command", "level"]
