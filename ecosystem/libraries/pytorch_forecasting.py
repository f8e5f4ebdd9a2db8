"""pytorch-forecasting: `Model.from_dataset(...)` and a Trainer."""

import pytorch_forecasting as pf

from ecosystem.case import Case, Reading, only_step
from ecosystem.common import HORIZON, LOOKBACK, fit, long_table

COVARIATES = {
    "time_varying_known_reals": ["known"],
    "time_varying_unknown_reals": ["past", "y"],
    "static_categoricals": ["kind"],
}


def trainer(kind, dataset, **options):
    def train(callbacks):
        table = long_table(length=60)
        table["kind"] = (table.series.astype(int) % 2).astype(str)
        training = pf.TimeSeriesDataSet(
            table[table.time < 40],
            time_idx="time",
            target="y",
            group_ids=["series"],
            max_encoder_length=LOOKBACK,
            max_prediction_length=HORIZON,
            **{"time_varying_unknown_reals": ["y"]} | dataset,
        )
        validation = pf.TimeSeriesDataSet.from_dataset(
            training, table, min_prediction_idx=48, stop_randomization=True
        )
        data = training.to_dataloader(batch_size=32), validation.to_dataloader(False, 32)
        fit(kind.from_dataset(training, **options), data, callbacks)

    return train


def reader(output=0, history=True, causal=False):
    """`output` is the place of the mean or median. Without `history` no past value is read."""

    def read(step):
        x, (raw, _) = step.batch
        names = step.module.hparams.get("x_reals") or ["y"]
        past, future = (
            dict(zip(names, x[f"{part}_cont"].unbind(2), strict=True))
            for part in ("encoder", "decoder")
        )
        reals = [future[name] for name in names if name == "known"]
        reals += [past[name] for name in names if history and name != "y"]
        centre, scale = x["target_scale"][:, :1], x["target_scale"][:, 1:]
        forecast = step.result()["prediction"][..., output]
        if isinstance(step.module.loss, pf.DistributionLoss):  # whose mean is left scaled
            forecast = forecast * scale + centre

        # The network's output is multiplied by the scale. So an affine network is an affine map
        # of its inputs times the scale, which makes the last of these readings fair too.
        rescaled = [*(real * scale + centre for real in reals), x["target_scale"]]
        known = [x["target_scale"], x["encoder_lengths"], x["decoder_lengths"]]
        known += [x["encoder_target"], past["y"]] if history else []
        readings = []
        for window, covariates, targets, predictions, units in [
            (past["y"], reals, (raw - centre) / scale, (forecast - centre) / scale, scale),
            (x["encoder_target"], reals, raw, forecast, 1.0),
            (x["encoder_target"], rescaled, raw, forecast, 1.0),
        ]:
            inputs = [window if history else None, *covariates, x["decoder_cat"]]
            for at in (0, HORIZON - 1) if causal else [None]:
                seen = inputs if at is None else [*inputs, targets[:, :at]]
                weights = None if at is None else only_step(targets, at)
                readings.append(Reading(seen, targets, predictions, weights, units, known))
        return readings

    return read


BY_SERIES = {"target_normalizer": pf.GroupNormalizer(groups=["series"])}
CASES = [
    Case(
        "NBeats",
        "One scaling for all series; MASE loss",
        trainer(pf.NBeats, {"target_normalizer": pf.data.TorchNormalizer()}, widths=[16, 16]),
        reader(),
        HORIZON,
    ),
    Case(
        "NHiTS",
        "Each window scaled by its own past",
        trainer(pf.NHiTS, {"target_normalizer": pf.EncoderNormalizer()}, hidden_size=16),
        reader(),
        HORIZON,
    ),
    Case(
        "TemporalFusionTransformer",
        "Covariates and a category; each series scaled apart; quantile loss",
        trainer(pf.TemporalFusionTransformer, COVARIATES | BY_SERIES, hidden_size=8),
        reader(output=3),
        HORIZON,
    ),
    Case(
        "DecoderMLP",
        "Reads only the future covariate and the category",
        trainer(
            pf.DecoderMLP,
            COVARIATES | {"target_normalizer": pf.data.TorchNormalizer()},
            hidden_size=8,
            n_hidden_layers=1,
            loss=pf.RMSE(),
        ),
        reader(history=False),
        HORIZON,
    ),
    Case(
        "RecurrentNetwork",
        "It reads the targets in training, and its own forecasts in validation",
        trainer(pf.RecurrentNetwork, BY_SERIES, hidden_size=8),
        reader(),
        HORIZON,
    ),
    Case(
        "DeepAR",
        "Causal: each step reads the true value before it; Gaussian likelihood",
        trainer(pf.DeepAR, BY_SERIES, hidden_size=8),
        reader(output=2, causal=True),
        1,
    ),
]
