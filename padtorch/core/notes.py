"""What padtorch says beside its results: notes with a code, and the classes of its warnings."""


class PadtorchWarning(UserWarning):
    """The base of every warning that padtorch gives."""


class LeakWarning(PadtorchWarning):
    """Figures may be too good, because training has seen the data or users share samples."""


class GradientWarning(PadtorchWarning):
    """A tensor requires a gradient, and gets none or only an approximate one."""


class Note(str):
    """A sentence for the reader, with a ``code`` by which programs tell its kind.

    >>> note = Note("held_out", "All methods are scored on the held-out part alone.")
    >>> note.code, note.startswith("All")
    ('held_out', True)
    """

    code: str

    def __new__(cls, code: str, text: str) -> "Note":
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)
