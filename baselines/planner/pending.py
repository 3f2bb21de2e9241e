"""The announcements that are under way."""

from mcra_gym.support.jit import Record, kernel

from ..distributions import Array, fill


@kernel
def note_announcement(pending: Array, seen: Record) -> None:
    """Keep `pending[slot, (p, K)]` at what is announced, and in force in the coming slots."""
    for slot in range(len(pending)):
        if seen.slot == 0:
            fill(pending[slot], 1.0)
        elif slot + 1 < len(pending):
            pending[slot, 0], pending[slot, 1] = pending[slot + 1, 0], pending[slot + 1, 1]
        else:
            pending[slot, 0], pending[slot, 1] = seen.announced_p, seen.announced_replicas
