"""The groups of a held-out batch: the user's, or those of linbench's own DataModules."""

from dataclasses import replace
from typing import Any

from torch.utils.data import DistributedSampler, SequentialSampler

from linbench.comparison import groups
from linbench.comparison.observation import Observation


class LoaderGroups:
    """For one pass over one loader.

    Args:
        groups_of: The user's `groups`.
        unasked: Whether, without that, the loader's own are taken.
    """

    def __init__(self, groups_of: groups.GroupsOf | None, loader: Any, *, unasked: bool) -> None:
        self._groups_of, self._shuffles = groups_of, groups.shuffles(loader)
        self._ids = groups.own_groups(loader) if unasked and groups_of is None else None
        self._batches: list[list[int]] = []
        sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
        # Only these give the same order again, and draw no random number of the user's for it.
        if self._ids is not None and type(sampler) in (SequentialSampler, DistributedSampler):
            self._batches = list(loader.batch_sampler)

    def labelled(self, seen: Observation, batch: Any, batch_idx: int) -> Observation:
        """With its groups, or else with a caution if it may need them."""
        samples = len(seen.inputs)
        if self._groups_of is not None:
            return replace(seen, groups=groups.asked_groups(self._groups_of, batch, samples))
        if self._ids is None:
            return replace(seen, notes=(*seen.notes, groups.SHUFFLED)) if self._shuffles else seen
        if batch_idx < len(self._batches) and len(self._batches[batch_idx]) == samples:
            return replace(seen, groups=groups.group_codes(self._ids[self._batches[batch_idx]]))
        return replace(seen, notes=(*seen.notes, groups.UNMATCHED))
