"""How large and how deeply nested an input may be. A damaged file must not exhaust the memory."""

from dataclasses import dataclass


class LimitError(ValueError):
    """An input is beyond one of the limits."""


@dataclass(slots=True)
class Limits:
    """The limits on the files that biotfd reads. Assign to ``biotfd.limits`` to raise one, on every rank.

    Attributes:
        table_bytes: The size of a CSV file.
        mesh_bytes: That of a file with a mesh or its data, unzipped.
        image_bytes: That of an image's voxels.
        expansion: Beyond 100 MB, how many times its own size a mesh file may unfold to: by compression, by includes
            and references, or as a structured grid.
        nesting: The depth of XML elements, includes and references.
    """

    table_bytes: float = 1e9
    mesh_bytes: float = 2e10
    image_bytes: float = 8e9
    expansion: float = 200
    nesting: int = 50


limits = Limits()
# So much is harmless, however small the file.
_SMALL = 1e8


def check_limit(name: str, amount: float, what: str) -> None:
    """Raise if an amount is above the limit of this name."""
    if amount > (limit := getattr(limits, name)):
        raise LimitError(f"{what} is above the limit of {limit:.3g}. Raise biotfd.limits.{name}")


def check_expansion(unfolded: float, held: int, what: str) -> None:
    """Raise if so many bytes are too many to come from a file of `held` bytes."""
    if unfolded > (allowed := max(_SMALL, limits.expansion * held)):
        raise LimitError(
            f"{what} claims more than the file holds: over {allowed:.3g} bytes from {held}. "
            "If that is right, raise biotfd.limits.expansion"
        )
    check_limit("mesh_bytes", unfolded, f"the number of bytes in {what}")
