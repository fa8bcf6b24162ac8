"""Each compiled kernel takes some memory maps. Linux limits those, and XLA aborts at the limit."""

import gc
from pathlib import Path

_RESERVE = 0.3  # the share of the limit that is kept free, for the largest program and the user's


class MemoryMaps:
    """Watches this process's count. On other systems it never runs out."""

    def __init__(self) -> None:
        self.may_have_grown = False
        self._not_ours = 0  # the count that was left when the package last dropped its programs

    @staticmethod
    def _count() -> int:
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    def are_running_out(self) -> bool:
        """Whether it is time to drop programs. Counting is slow, so it waits for a compilation."""
        if not self.may_have_grown:
            return False
        self.may_have_grown = False
        try:
            count, limit = self._count(), int(Path("/proc/sys/vm/max_map_count").read_text())
        except OSError:
            return False
        return count > max((1 - _RESERVE) * limit, (self._not_ours + limit) / 2)

    def recount(self) -> None:
        """Note what is left after a drop, so that the user's own programs do not cause another."""
        gc.collect()
        self._not_ours = self._count()
