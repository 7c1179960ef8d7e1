"""Size limits, set far above real use, that stop a slip before it takes memory or disk."""

MAX_TENSOR_BYTES = 64 << 30
MAX_FILE_BYTES = 4 << 40


def check_memory(size_bytes: int, what: str) -> None:
    """Refuse a single tensor above :data:`MAX_TENSOR_BYTES`."""
    if size_bytes > MAX_TENSOR_BYTES:
        raise ValueError(
            f"{what} would take {size_bytes / 2**30:,.0f} GiB of memory; the limit is "
            f"{MAX_TENSOR_BYTES >> 30} GiB, so work in smaller pieces"
        )


def check_file_size(size_bytes: int, what: str) -> None:
    """Refuse a streamed array above :data:`MAX_FILE_BYTES`."""
    if size_bytes > MAX_FILE_BYTES:
        raise ValueError(
            f"{what} would hold {size_bytes / 2**40:,.1f} TiB; the limit is "
            f"{MAX_FILE_BYTES >> 40} TiB, so check the sizes or split the data"
        )
