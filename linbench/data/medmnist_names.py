"""MedMNIST's sets and our tasks on them. Listing these needs no torch."""

_STEMS = "blood breast chest derma oct organa organc organs path pneumonia retina tissue"

SETS = tuple(f"{stem}mnist" for stem in _STEMS.split())
TASKS = {
    "autoencode": "image to itself",
    "denoise": "noisy to clean image",
    "forward": "clean to blurred, noisy image",
    "inverse": "blurred, noisy to clean image",
}
