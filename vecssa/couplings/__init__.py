"""One way of sharing noise between two paths per file."""

from vecssa.couplings import r_leap, reduced

__all__ = ["r_leap", "reduced"]  # imported so that their loops are known
