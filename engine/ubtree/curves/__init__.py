"""From values to keys, and from keys to addresses on a curve. Only `Curve` is public."""

from typing import TYPE_CHECKING

__all__ = ["Curve"]

if TYPE_CHECKING:
    from ubtree.curves.curve import Curve
else:

    def __getattr__(name):
        # The engine imports this package, and has no use for the modules behind `Curve`.
        if name != "Curve":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ubtree.curves.curve import Curve

        return Curve

    def __dir__():
        return __all__
