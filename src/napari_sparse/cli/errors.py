"""Errors as the command words them."""


def explain(error: Exception) -> str:
    """Return an error as one message for the user."""
    if isinstance(error, ValueError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The memory ran out. Give a lower --memory, or fewer --workers."
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error)
    return f"{type(error).__name__}: {error} (NAPARI_SPARSE_DEBUG=1 shows where it arose.)"
