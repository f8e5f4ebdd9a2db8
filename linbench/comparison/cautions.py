"""What the scored samples show that a reader of the gap must know."""

import numpy as np

from linbench.baseline import Baselines

_NAMED = 5


def simpler_maps(
    baselines: Baselines, curve: np.ndarray, identity: float, limit: float
) -> tuple[str, ...]:
    """A caution for each simpler map whose MSE is under `limit`."""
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
    if baselines.fingerprints is not None:
        return ()
    return (
        f"linbench cannot tell whether {split} samples also occur in training, because the "
        "checkpoint holds no record of the training samples.",
    )


def seen_in_training(places: np.ndarray, samples: int, split: str) -> tuple[str, ...]:
    if not len(places):
        return ()
    named = ", ".join(map(str, places[:_NAMED])) + " and others" * (len(places) > _NAMED)
    verb, noun = ("occurs", "sample") if len(places) == 1 else ("occur", "samples")
    return (
        f"{len(places):,} of the {samples:,} {split} samples also {verb} in training ({noun} "
        f"{named}, counting from 0). A model that memorises gains from that.",
    )
