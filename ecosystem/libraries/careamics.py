"""CAREamics: `CAREamist(config, callbacks=...).train(...)`, on patches of larger images."""

from careamics import CAREamist
from careamics.config import create_advanced_care_config, create_advanced_n2v_config

from ecosystem.case import Case, Reading
from ecosystem.common import fields

SIDE = 8
CLEAN = fields(6, 1, 32, 32)[:, 0]
NOISY = CLEAN + 0.5 * fields(6 * 32 * 32, 1, seed=1).view(CLEAN.shape)


def trainer(configure, supervised, **options):
    def train(callbacks):
        config = configure(
            experiment_name="check",
            data_type="array",
            axes="SYX",
            patch_size=(SIDE, SIDE),
            batch_size=16,
            num_epochs=2,
            num_workers=0,
            seed=1,
            model_params={"num_channels_init": 8},
            trainer_params={"accelerator": "cpu", "enable_model_summary": False},
            **options,
        )
        data = {"train_data": NOISY[:4].numpy(), "val_data": NOISY[4:].numpy()}
        if supervised:
            data |= {"train_data_target": CLEAN[:4].numpy(), "val_data_target": CLEAN[4:].numpy()}
        CAREamist(config, work_dir=".", callbacks=callbacks, enable_progress_bar=False).train(
            **data
        )

    return train


def read_care(step):
    noisy, clean = step.batch
    return [Reading([noisy.data], clean.data, step.result("model.forward"))]


def read_blind_spots(step):
    """The step hides a few pixels from the network, and its loss counts only those."""
    (hidden,), _, _ = step.calls["model.forward"][0]
    (predictions, original, mask), _, _ = step.calls["loss_func"][0]
    return [Reading([hidden], original, predictions, mask.float())]


def blind_spots(name, about, **options):
    train = trainer(
        create_advanced_n2v_config, False, masked_pixel_percentage=10, roi_size=3, **options
    )
    return Case(name, about, train, read_blind_spots, SIDE**2, ["model.forward", "loss_func"])


CASES = [
    Case(
        "CARE",
        "Noisy to clean patches",
        trainer(create_advanced_care_config, True),
        read_care,
        SIDE**2,
        ["model.forward"],
    ),
    blind_spots("N2V", "Blind spots: only the hidden pixels count"),
    blind_spots("N2V2", "Blind spots filled with a median; no top skip connection", use_n2v2=True),
]
