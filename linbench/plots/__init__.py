"""Figures. They use no pyplot state, so they work without a screen and beside a user's own."""

from linbench.plots.errors import error_by_rank, gap_breakdown
from linbench.plots.output import format_of, pixels, save
from linbench.plots.rollouts import rollout
from linbench.plots.samples import gallery
from linbench.plots.thumbnail import thumbnails
from linbench.plots.weights import response

__all__ = [
    "error_by_rank",
    "format_of",
    "gallery",
    "gap_breakdown",
    "pixels",
    "response",
    "rollout",
    "save",
    "thumbnails",
]
