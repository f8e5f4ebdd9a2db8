"""MedMNIST's sets and our tasks on them. Listing these needs no torch."""

_STEMS = "blood breast chest derma oct organa organc organs path pneumonia retina tissue"

HOME = "https://doi.org/10.5281/zenodo.10519652"
SETS = tuple(f"{stem}mnist" for stem in _STEMS.split())
TASKS = {
    "autoencode": "Compress a 28×28 grey medical image and rebuild it",
    "denoise": "Remove the noise from a 28×28 grey medical image",
    "forward": "Predict the blurred, noisy view of a 28×28 grey medical image",
    "inverse": "Recover a 28×28 grey medical image from its blurred, noisy view",
}


def credit(name: str) -> str:
    """Who made a set, and its licence."""
    licence = "CC BY-NC 4.0" if name == "dermamnist" else "CC BY 4.0"
    return (
        'Images from Yang et al., "MedMNIST v2", Scientific Data 10, 41 (2023), '
        f"under {licence}: {HOME}"
    )
