"""What the scored samples show that a reader of the gap must know."""

import numpy as np

from linbench.baseline import Baselines

_MOST_NAMED = 5  # samples in one note


def simpler_maps(
    baselines: Baselines, curve: np.ndarray, identity: float, limit: float
) -> tuple[str, ...]:
    """A caution for each simpler map whose MSE is under `limit`.

    Args:
        curve: The baseline's MSE at each rank, from 0.
        identity: The MSE of taking the input as the prediction; NaN if their sizes differ.
    """
    rivals = {"the training mean": curve[0]}
    if lower := int(np.argmin(curve[: baselines.rank])):
        rivals[f"a linear map of rank {lower}"] = curve[lower]
    if baselines.rank >= baselines.max_rank:
        rivals["the input itself"] = identity
    return tuple(
        f"Caution: {rival} (MSE {mse:.4e}) beats the baseline, which had too few "
        "training samples or unlike ones. The gap flatters the model."
        for rival, mse in rivals.items()
        if mse < limit
    )


def training_unknown(baselines: Baselines, split: str) -> tuple[str, ...]:
    """A note if the held-out samples could not be looked up among those of training."""
    if baselines.fingerprints is not None:
        return ()
    return (
        f"linbench cannot tell whether {split} samples also occur in training, because the "
        "checkpoint holds no record of the training samples.",
    )


def seen_in_training(places: np.ndarray, samples: int, split: str) -> tuple[str, ...]:
    """A note on the held-out samples, at these `places`, that are training samples too."""
    if not len(places):
        return ()
    named = ", ".join(map(str, places[:_MOST_NAMED]))
    if len(places) > _MOST_NAMED:
        named += " and others"
    verb, noun = ("occurs", "sample") if len(places) == 1 else ("occur", "samples")
    return (
        f"{len(places):,} of the {samples:,} {split} samples also {verb} in training ({noun} "
        f"{named}, counting from 0). A model that memorises gains from that.",
    )
