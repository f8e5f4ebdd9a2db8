"""The callback finds the input, prediction and target by itself."""

from dataclasses import dataclass

import lightning
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import default_collate

import linbench
from linbench import LinbenchError
from tests.callback.support import (
    TRAIN,
    VAL,
    System,
    assert_autoencoded,
    loader,
    mse,
    network,
    pca_mse,
    run,
)


def labels(x):
    return torch.arange(len(x)) % 3


def blurred(x, seed=0):
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(seed + len(x)))
    return x + x.roll(1, 3) + 0.05 * noise


@dataclass
class Sample:
    label: torch.Tensor
    image: torch.Tensor


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda x: x, lambda batch: batch),
        (lambda x: [x], lambda batch: batch[0]),
        (lambda x: (x, x.clone()), lambda batch: batch[0]),
        (lambda x: (x, labels(x)), lambda batch: batch[0]),
        (lambda x: {"id": labels(x), "name": "a", "image": x}, lambda batch: batch["image"]),
        (lambda x: Sample(labels(x), x), lambda batch: batch.image),
    ],
    ids=["tensor", "list", "pair", "labelled", "dict", "dataclass"],
)
def test_any_batch(wrap, unwrap):
    module = System(step=lambda m, batch: F.mse_loss(m.net(unwrap(batch)), unwrap(batch)))
    loaders = [loader(x, collate_fn=lambda rows: wrap(default_collate(rows))) for x in (TRAIN, VAL)]
    assert_autoencoded(run(module, *loaders)[1], module.net(VAL))


def product(y, x):
    residual = y - x
    return (residual * residual).sum()


LOSSES = {
    "mse module": nn.MSELoss(),
    "swapped": lambda y, x: F.mse_loss(x, y),
    "keywords": lambda y, x: F.mse_loss(target=x, input=y, reduction="sum"),
    "l1": F.l1_loss,
    "huber": F.huber_loss,
    "smooth l1": nn.SmoothL1Loss(),
    "power": lambda y, x: ((y - x) ** 2).mean(),
    "pow": lambda y, x: (x - y).pow(2).sum((1, 2, 3)).mean(),
    "square": lambda y, x: torch.square(torch.sub(y, x)).mean(),
    "product": product,
    "relative": lambda y, x: ((y - x) / (x.std() + 1)).abs().mean(),
    "likelihood": lambda y, x: -torch.distributions.Normal(y, 1).log_prob(x).mean(),
    "relative norm": lambda y, x: (y - x).flatten(1).norm(dim=1).mean() / x.norm(),
    "with a penalty": lambda y, x: F.mse_loss(y, x) + 0.1 * y.abs().mean() + (y**2).mean(),
    "mse and l1": lambda y, x: F.mse_loss(y, x) + F.l1_loss(y, x),
    "with gradients": lambda y, x: F.l1_loss(y.diff(), x.diff()) + F.mse_loss(y, x),
    "with smoothness": lambda y, x: F.mse_loss(y, x) + (y[..., 1:] - y[..., :-1]).abs().mean(),
}


@pytest.mark.parametrize("name", LOSSES)
def test_any_loss(name):
    module = System(step=lambda m, x: LOSSES[name](m.net(x), x))
    assert_autoencoded(run(module)[1], module.net(VAL))


@pytest.mark.parametrize(
    "loss",
    [
        lambda y, x: F.binary_cross_entropy(torch.sigmoid(y), x),
        lambda y, x: F.mse_loss(F.sigmoid(y), x),
        F.binary_cross_entropy_with_logits,
        lambda y, x: F.mse_loss(y.sigmoid_(), x),
    ],
)
def test_a_final_sigmoid_is_part_of_the_prediction(loss):
    module = System(step=lambda m, x: loss(m.net(x), x))
    assert_autoencoded(run(module)[1], module.net(VAL).sigmoid())


class Embedder(lightning.LightningModule):
    """Shaped like the autoencoder in Lightning's documentation."""

    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(16, 8), nn.ReLU(), nn.Linear(8, 3))
        self.decoder = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 16))

    def forward(self, x):
        return self.encoder(x)

    def training_step(self, batch, batch_idx):
        flat = batch[0].view(batch[0].size(0), -1)
        loss = F.mse_loss(self.decoder(self.encoder(flat)), flat)
        self.log("train_loss", loss)
        return loss

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


class ValidatedEmbedder(Embedder):
    def validation_step(self, batch, batch_idx):
        flat = batch[0].view(batch[0].size(0), -1)
        self.log("val_loss", F.mse_loss(self.decoder(self(flat)), flat))


def test_forward_returns_the_embedding(capsys):
    module = ValidatedEmbedder()
    _, logged = run(module, loader(TRAIN, labels(TRAIN)), loader(VAL, labels(VAL)))
    assert_autoencoded(logged, module.decoder(module(VAL.flatten(1))))
    assert logged["linbench/val_model_mse"] == pytest.approx(logged["val_loss"], rel=1e-5)
    said = capsys.readouterr().out
    assert said.count("one sample: (1, 4, 4) → (1, 4, 4), 16 per batch; rank 3") == 1
    assert said.count("The model trails the optimal linear map of rank 3 on 45 val samples") == 1


def test_without_validation_the_floor_is_given(capsys):
    callback, logged = run(Embedder(), loader(TRAIN, labels(TRAIN)), [])
    assert logged["linbench/train_floor_mse"] == pytest.approx(pca_mse(TRAIN, TRAIN, 3), rel=1e-5)
    assert callback.report is None
    assert "there is no gap" in capsys.readouterr().out


@pytest.mark.parametrize("flipped", [False, True])
def test_supervised_pairs(flipped):
    def step(module, batch):
        x, y = batch[::-1] if flipped else batch
        return F.mse_loss(module.net(x), y)

    pairs = [(blurred(x), x)[:: -1 if flipped else 1] for x in (TRAIN, VAL)]
    module = System(step=step)
    _, logged = run(module, *(loader(*pair) for pair in pairs))
    tuned = linbench.fit(blurred(TRAIN), TRAIN, rank=3, ridge="auto")
    floor = linbench.fit(blurred(TRAIN), TRAIN, rank=3).train_mse
    assert logged["linbench/val_baseline_mse"] == pytest.approx(mse(tuned(blurred(VAL)), VAL), 1e-4)
    assert logged["linbench/val_model_mse"] == pytest.approx(
        mse(module.net(blurred(VAL)), VAL), 1e-4
    )
    assert logged["linbench/train_floor_mse"] == pytest.approx(floor, 1e-5)


@pytest.mark.parametrize(
    "corrupt",
    [
        lambda x: x + 0.3 * torch.randn_like(x),
        lambda x: x.clone().add_(torch.randn(x.shape), alpha=0.3).clamp(0, 1),
        lambda x: x * (torch.rand_like(x) > 0.3),
        lambda x: F.dropout(x, 0.3),
        lambda x: F.avg_pool2d(x, 3, 1, 1),
    ],
    ids=["noise", "in place", "mask", "dropout", "blur"],
)
def test_corruption_in_the_step_belongs_to_the_task(corrupt):
    seen = {True: [], False: []}

    def step(module, x):
        corrupted = corrupt(x)
        seen[module.training].append(corrupted.clone())
        return F.mse_loss(module.net(corrupted), x)

    _, logged = run(System(step=step), max_epochs=1, num_sanity_val_steps=0)
    expected = linbench.fit(torch.cat(seen[True]), TRAIN, rank=3, ridge="auto")
    held_out = mse(expected(torch.cat(seen[False])), VAL)
    assert logged["linbench/val_dense_mse"] == pytest.approx(held_out, rel=1e-4)


def test_fresh_noise_of_later_epochs_reaches_the_baseline():
    module = System(step=lambda m, x: F.mse_loss(m.net(x + 0.1 * torch.randn_like(x)), x))
    assert run(module, max_epochs=4)[0].baseline.samples == 4 * len(TRAIN)


@pytest.mark.parametrize("first", [nn.Dropout(0.5), nn.Tanh(), nn.AvgPool2d(3, 1, 1)])
def test_what_the_model_does_to_its_input_does_not_weaken_the_baseline(first):
    module = System(nn.Sequential(first, network()))
    assert_autoencoded(run(module)[1], module.eval().net(VAL))


def test_forecasting_from_slices_does_not_hand_the_baseline_its_target():
    module = System(nn.Linear(10, 6), lambda m, x: F.mse_loss(m.net(x[:, :10]), x[:, 10:]))
    callback, _ = run(module, loader(TRAIN.flatten(1)), loader(VAL.flatten(1)))
    assert (callback.baseline.input_shape, callback.baseline.output_shape) == ((10,), (6,))


def test_an_auxiliary_classifier_is_no_obstacle():
    def step(module, batch):
        output = module.net(batch[0])
        return F.mse_loss(output, batch[0]) + F.cross_entropy(output.flatten(1), batch[1])

    module = System(step=step)
    _, logged = run(module, loader(TRAIN, labels(TRAIN)), loader(VAL, labels(VAL)))
    assert_autoencoded(logged, module.net(VAL))


def two_tasks(module, batch):
    output = module.net(batch[0])
    return F.mse_loss(output, batch[0]) + F.mse_loss(output.flatten(1)[:, 0], batch[1].float())


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda m, b: F.cross_entropy(m.net(b[0]).flatten(1), b[1]), "classifier.*pair="),
        (
            lambda m, b: F.binary_cross_entropy_with_logits(
                m.net(b[0]).flatten(1)[:, 0], (b[1] > 0).float()
            ),
            "classifier.*pair=",
        ),
        (lambda m, b: m.net(b[0]).square().mean(), "saw no loss.*pair="),
        (two_tasks, "several tasks.*pair="),
    ],
)
@pytest.mark.parametrize("sanity", [0, 2])
def test_what_cannot_be_settled_stops_at_the_first_batch(step, message, sanity):
    module = System(step=step)
    loaders = [loader(x, labels(x)) for x in (TRAIN, VAL)]
    with pytest.raises(LinbenchError, match=message):
        run(module, *loaders, num_sanity_val_steps=sanity)
    assert module.trainer.global_step <= 1


def test_pair_settles_two_tasks():
    module, loaders = System(step=two_tasks), [loader(x, labels(x)) for x in (TRAIN, VAL)]
    _, logged = run(module, *loaders, arguments={"pair": lambda batch: (batch[0], batch[0])})
    assert_autoencoded(logged, module.net(VAL))


def test_pair_and_predict_need_no_recognisable_loss():
    module = System(step=lambda m, x: -F.cosine_similarity(m.net(x), x, dim=-1).mean())
    arguments = {"pair": lambda x: (x, x), "predict": lambda module, x: module.net(x)}
    assert_autoencoded(run(module, arguments=arguments)[1], module.net(VAL))


def test_training_in_other_units_than_validation_is_refused():
    module = System(step=lambda m, x: F.mse_loss(m.net(x), x * 2 if m.training else x))
    with pytest.raises(LinbenchError, match="scale their targets differently"):
        run(module)


def test_validation_in_two_units_is_scored_in_those_of_training():
    def step(module, x):
        output = module.net(x)
        loss = F.mse_loss(output, scaled := (x - 0.5) / 0.2)
        return (
            loss
            if module.training
            else F.l1_loss(0.2 * output + 0.5, x) + F.l1_loss(output, scaled)
        )

    _, logged = run(System(step=step))
    assert logged["linbench/val_baseline_mse"] == pytest.approx(25 * pca_mse(TRAIN, VAL, 3), 1e-4)


def test_a_given_rank_wins():
    module = System()
    assert_autoencoded(run(module, arguments={"rank": 5})[1], module.net(VAL), rank=5)


@pytest.mark.parametrize("rank", [0, -1, 2.5, 17])
def test_a_wrong_rank_is_refused(rank):
    with pytest.raises(LinbenchError, match="The rank is"):
        run(arguments={"rank": rank})


def test_a_ready_baseline_is_used_as_it_is():
    linbench.fit(TRAIN[:30], rank=6).save("ready.safetensors")
    _, logged = run(arguments={"baseline": "ready.safetensors"})
    assert logged["linbench/val_baseline_mse"] == pytest.approx(pca_mse(TRAIN[:30], VAL, 3), 1e-5)
    with pytest.raises(LinbenchError, match="baseline has rank 2, but the model has rank 3"):
        run(arguments={"baseline": linbench.fit(TRAIN, rank=2)})


def test_a_known_operator_gives_its_own_baseline_and_is_checked():
    def operator(x):
        return x + x.roll(1, 3)

    def fit(noise_std):
        module = System(step=lambda m, batch: F.mse_loss(m.net(batch[0]), batch[1]))
        loaders = [loader(blurred(x), x) for x in (TRAIN, VAL)]
        return run(module, *loaders, arguments={"operator": operator, "noise_std": noise_std})[1]

    known = linbench.fit_operator(TRAIN, operator, noise_std=0.05, rank=3)
    assert fit(0.05)["linbench/val_baseline_mse"] == pytest.approx(
        mse(known(blurred(VAL)), VAL), 1e-5
    )
    with pytest.raises(LinbenchError, match=r"but noise_std is 0\.5"):
        fit(0.5)


def test_a_perfect_baseline_gives_a_difference_and_no_gap():
    with pytest.warns(UserWarning, match="only rounding"):
        callback, logged = run(System(network(16)))
    assert "linbench/val_gap" not in logged
    assert logged["linbench/val_difference"] == pytest.approx(logged["linbench/val_model_mse"])
    assert callback.report.verdict == "trails"
    assert "No gap is given" in str(callback.report)


def test_an_affine_network_approaches_the_floor_and_stays_above_it():
    errors = []

    def step(module, x):
        errors.append(mse(output := module.net(x), x))
        return F.mse_loss(output, x)

    torch.manual_seed(0)
    module, whole = System(step=step), loader(TRAIN, batch_size=len(TRAIN))
    module.configure_optimizers = lambda: torch.optim.LBFGS(
        module.parameters(), line_search_fn="strong_wolfe", tolerance_change=1e-14
    )
    floor = run(module, whole, [], max_epochs=30)[1]["linbench/train_floor_mse"]
    assert floor * (1 - 1e-6) <= min(errors) <= floor * 1.001


def test_a_dictionary_from_pair_must_keep_its_order():
    def pair(batch, stage):
        parts = {"top": batch[:, :, :2], "bottom": batch[:, :, 2:]}
        return (parts if stage == "train" else dict(reversed(parts.items()))), batch

    with pytest.raises(LinbenchError, match="in another order"):
        run(arguments={"pair": pair})
