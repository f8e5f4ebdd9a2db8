"""What takes a whole Trainer: the ways out, steps that stand in for others, and doing no harm."""

import lightning
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from linbench import LinbenchError, OptimalBaselineCallback, compare
from tests.callback.support import (
    TRAIN,
    VAL,
    System,
    assert_autoencoded,
    autoencode,
    loader,
    mse,
    network,
    run,
    trainer,
)
from tests.tracing.reading import Wired, draw

MASKS = {len(x): draw(*x.shape) > 0 for x in (TRAIN, VAL)}


def masked_loaders():
    return [loader(x, MASKS[len(x)]) for x in (TRAIN, VAL)]


def opaque(module, batch):
    return module.net(batch[0]).square().mean()


@pytest.mark.parametrize(
    "arguments",
    [
        {"pair": lambda b: (b[0], b[0], b[1]), "predict": lambda m, x: m.net(x)},
        {"pair": lambda b: (b[0], b[0]), "predict": lambda m, x, batch: (m.net(x), batch[1])},
    ],
    ids=["pair", "predict"],
)
def test_either_may_give_a_mask(arguments):
    module, mask = System(step=opaque), MASKS[len(VAL)]
    report = run(module, *masked_loaders(), arguments=arguments)[0].report
    assert report.model_mse == pytest.approx(mse(module.net(VAL)[mask], VAL[mask]), rel=1e-5)


def test_a_mask_from_predict_alone_reaches_every_training_batch():
    """Where the mask is false, the targets are far off."""
    train, val = (loader(x, x + 100 * ~MASKS[len(x)], MASKS[len(x)]) for x in (TRAIN, VAL))
    module = System(nn.Conv2d(1, 1, 1), lambda m, b: F.mse_loss(m.net(b[0]), b[1]))
    arguments = {"predict": lambda m, x, batch: (m.net(x), batch[2])}
    assert run(module, train, val, arguments=arguments)[0].report.baseline_mse < 1e-3


def test_pair_alone_keeps_the_mask_of_the_loss():
    module = System(step=lambda m, b: F.mse_loss(m.net(b[0])[b[1]], b[0][b[1]]))
    callback, _ = run(module, *masked_loaders(), arguments={"pair": lambda b: (b[0], b[0])})
    mask = MASKS[len(VAL)]
    assert callback.report.model_mse == pytest.approx(mse(module.net(VAL)[mask], VAL[mask]), 1e-5)


def test_they_are_told_the_stage_and_loader_that_they_ask_for():
    asked = set()

    def pair(x, loader, stage):
        asked.add((stage, loader))
        return x, x

    def predict(module, inputs, *, stage, unrelated=None):
        assert stage in ("train", "val")
        return module.net(inputs)

    module = System()
    _, logged = run(module, None, [loader(VAL)] * 2, arguments={"pair": pair, "predict": predict})
    assert asked == {("train", 0), ("val", 0), ("val", 1)}
    assert_autoencoded(logged, module.net(VAL))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pair": lambda x: x["image"]}, r"pair= fails on a val batch \(IndexError"),
        ({"pair": lambda x: (x, x, x[:, 0, 0, :3])}, r"mask from pair= is shape \(16, 3\)"),
        ({"pair": lambda x: (x, x, -x)}, "not negative"),
        ({"pair": lambda x: ((x, x[:3]), x)}, "samples first"),
        ({"predict": lambda m, x: getattr(m, "no" * 500)}, "predict= fails"),
        ({"pair": lambda x: (x, 2 * x)}, "Calling the model .* predict="),
    ],
)
def test_their_errors_are_worded_and_short(arguments, message):
    with pytest.raises(LinbenchError, match=message) as raised:
        run(arguments=arguments)
    assert len(str(raised.value)) < 300


def test_pair_sees_what_other_hooks_made_of_the_batch():
    class Shifting(System):
        def on_train_batch_start(self, batch, *_):
            batch += 5

        on_validation_batch_start = on_train_batch_start

    module = Shifting()
    arguments = {"pair": lambda x: (x, x), "predict": lambda m, x: m.net(x)}
    _, logged = run(module, arguments=arguments)
    assert_autoencoded(logged, module.net(VAL + 5), train=TRAIN + 5, held_out=VAL + 5)


def test_evaluation_without_a_loss_borrows_the_training_step():
    class Predicting(System):
        def validation_step(self, batch, batch_idx):
            return {"output": self.net(batch.mul_(2))}

    module = Predicting(network(3, nn.BatchNorm1d(3), nn.Dropout(0.5)))
    callback, logged = run(module)
    assert_autoencoded(logged, module.eval().net(VAL))
    assert "computes no loss" in str(callback.report)


def test_evaluation_that_undoes_a_logarithm_is_scored_in_logarithms():
    class Logarithmic(System):
        def validation_step(self, x, batch_idx):
            return F.mse_loss(self.net(x).exp(), x)

    module = Logarithmic(step=lambda m, x: F.mse_loss(m.net(x), x.log()))
    report = run(module)[0].report
    assert report.model_mse == pytest.approx(mse(module.net(VAL), VAL.log()), rel=1e-5)
    assert "training's units" in str(report)


def test_a_step_that_cuts_other_samples_from_the_batch_is_not_borrowed():
    class Sharing(System):
        def validation_step(self, x, batch_idx):
            return F.mse_loss(self.net(x[8:]).exp(), x[8:])

    module = Sharing(step=lambda m, x: F.mse_loss(m.net(x[:8]), x[:8].log()))
    with pytest.warns(UserWarning, match="exponential"):
        callback, _ = run(module, loader(TRAIN[:32]), loader(TRAIN[:32]))
    assert callback.report is None


def test_a_logarithm_that_only_the_loader_takes_is_refused():
    module = System(step=lambda m, x: F.mse_loss(m.net(x) if m.training else m.net(x).exp(), x))
    with pytest.raises(LinbenchError, match="exponential"):
        run(module)


def test_a_taught_model_that_is_evaluated_on_its_own_forecasts():
    def step(module, batch):
        past, future = batch
        if module.training:
            return F.mse_loss(module.net(torch.cat([past[:, -1:], future[:, :-1]], 1)), future)
        steps = [past[:, -1:]]
        for _ in range(3):
            steps.append(module.net(steps[-1]))
        return F.mse_loss(torch.cat(steps[1:], 1), future)

    walks = [draw(count, 7, 1).cumsum(1) for count in (400, 200)]
    loaders = [loader(walk[:, :4], walk[:, 4:], batch_size=100) for walk in walks]
    report = run(System(nn.Linear(1, 1), step), *loaders, max_epochs=1)[0].report
    persistence = mse(walks[1][:, 3:4].expand(-1, 3, -1), walks[1][:, 4:])
    assert report.baseline_mse == pytest.approx(persistence, rel=0.05)


def test_a_step_that_draws_its_own_batches():
    class Drawing(System):
        def training_step(self, dataloader_iter):
            return autoencode(self, next(dataloader_iter)[0])

    module = Drawing()
    with pytest.warns(UserWarning, match="dataloader_iter"):
        _, logged = run(module)
    assert_autoencoded(logged, module.net(VAL))


def test_fused_transformer_layers_give_what_they_give_unwatched():
    padding = torch.arange(4) > torch.arange(16)[:, None] % 3 + 1
    losses = []

    def step(module, x):
        hidden = module.net[0](x[:, 0], src_key_padding_mask=padding[: len(x)])
        losses.append(F.mse_loss(module.net[1](hidden), x[:, 0]))
        return losses[-1]

    def fit(*callbacks):
        torch.manual_seed(0)
        layer = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
        head = nn.Sequential(nn.Linear(4, 1), nn.Linear(1, 4))
        module = System(nn.ModuleList([nn.TransformerEncoder(layer, 1), head]), step)
        losses.clear()
        trainer(*callbacks, max_epochs=1).fit(module, loader(TRAIN), loader(VAL[:16]))
        assert not any("forward" in vars(part) for part in module.modules())
        return [loss.item() for loss in losses]

    callback = OptimalBaselineCallback()
    assert fit() == (watched := fit(callback))
    assert (callback.rank, callback.report.model_mse) == (4, pytest.approx(watched[-1]))


class Manual(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False
        self.net = torch.compile(network(), backend="eager")
        self.average = nn.Parameter(torch.zeros(16), requires_grad=False)

    def training_step(self, x, batch_idx):
        self.lr_schedulers().step()
        self.optimizers().param_groups[0]["lr"] *= 0.9
        self.average.data.lerp_(next(self.net.parameters()).data[0], 0.1)
        self.optimizers().zero_grad()
        self.manual_backward(autoencode(self, x))
        self.optimizers().step()

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.net.parameters(), 0.1)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)]


@pytest.mark.filterwarnings("ignore:Detected call of")
def test_a_rehearsed_step_moves_no_scheduler_optimizer_or_average():
    def fit(*callbacks):
        torch.manual_seed(0)
        fitter, module = trainer(*callbacks), Manual()
        fitter.fit(module, loader(TRAIN))
        return module.state_dict(), fitter.optimizers[0].param_groups[0]["lr"], fitter.global_step

    callback = OptimalBaselineCallback()
    torch.testing.assert_close(fit(callback), fit(), rtol=0, atol=0)
    assert callback.rank == 3


def test_compare_takes_a_module_with_several_outputs_and_a_device_of_its_own():
    net = Wired(lambda m, x: [m.a(x), x, x.sum()], a=network())
    net.device = "anywhere"
    report = compare(net, TRAIN, VAL)
    assert (report.rank, report.model_mse) == (3, pytest.approx(mse(net.a(VAL), VAL)))


def test_compare_takes_several_inputs():
    net = Wired(lambda m, x, lead: m.a(x) + lead, a=nn.Linear(4, 2))
    train, test = (
        (x := draw(n, 4), t := draw(n, 1), x[:, :2] + t + 0.1 * draw(n, 2)) for n in (300, 99)
    )
    report = compare(net, train, test, pair=lambda b: (b[:2], b[2]), batch_size=50)
    assert report.baseline_mse == pytest.approx(0.01, rel=0.3)


def test_compare_does_not_let_the_baseline_copy_from_a_causal_models_input():
    train, test = ((s[:, :-1], s[:, 1:]) for s in (draw(400, 7, 1), draw(300, 7, 1)))
    assert compare(nn.GRU(1, 1, batch_first=True), train, test).baseline_mse > 0.8
