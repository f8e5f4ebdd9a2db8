"""TorchGeo's regression tasks, which are LightningModules, without pretrained weights."""

from torchgeo.trainers import PixelwiseRegressionTask, RegressionTask

from ecosystem.case import Case, Reading
from ecosystem.common import fields, fit, loaders, response

SIDE = 8
IMAGES = fields(48, 3, SIDE, SIDE)
MAPS = response(IMAGES).mean(1)


def case(name, about, task, key, targets, rank, **options):
    def train(callbacks):
        module = task(in_channels=3, weights=None, **options)
        fit(module, loaders(image=IMAGES, **{key: targets}), callbacks)

    def read(step):
        return [Reading([step.batch["image"]], step.batch[key], step.result())]

    return Case(name, about, train, read, rank)


CASES = [
    case(
        "Regression",
        "One number for each image, from a small ResNet",
        RegressionTask,
        "label",
        MAPS.mean((1, 2)),
        1,
        model="test_resnet",
    ),
    case(
        "PixelwiseRegression",
        "A map from three bands; L1 loss",
        PixelwiseRegressionTask,
        "mask",
        MAPS,
        SIDE**2,
        model="fcn",
        num_filters=4,
        loss="mae",
    ),
]
