"""Foreign bytes, as they are handed to a reader."""

from sketchcore.errors import FormatError


def view_of(data: bytes | bytearray | memoryview, what: str) -> memoryview:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise FormatError(f"{what} is read from bytes, not {type(data).__name__}")
    view = memoryview(data)
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
