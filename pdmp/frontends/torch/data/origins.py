"""Where a tensor of data came from, so that a message can name the argument or the column."""

import attrs
from torch import Tensor

_ATTRIBUTE = "_pdmp_origin"


@attrs.frozen
class Origin:
    """The source of some data.

    Attributes
    ----------
    title
        Its name in messages, such as "args[0] (column 'age')".
    gap
        A clause that says where its first NaN is, or nothing if it has none.
    passed
        Whether it was passed as an argument. If not, the function closes over it.
    """

    title: str
    gap: str = ""
    passed: bool = True


def marked(tensor: Tensor, origin: Origin) -> Tensor:
    """Attach an origin to a tensor object that the library made, and return it."""
    setattr(tensor, _ATTRIBUTE, origin)
    return tensor


def origin_of(value: object) -> Origin | None:
    """Return the origin that was attached to a tensor, if any."""
    return vars(value).get(_ATTRIBUTE) if isinstance(value, Tensor) else None
