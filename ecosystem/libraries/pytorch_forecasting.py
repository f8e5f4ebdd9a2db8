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


def reader(output=0, history=True, fed_back=False):
    """`output` is the place of the mean or median. `fed_back` is for causal models."""

    def read(step):
        x, (raw, _) = step.batch
        names = step.module.hparams.get("x_reals") or ["y"]
        scaled = {
            part: dict(zip(names, x[f"{part}_cont"].unbind(2), strict=True))
            for part in ("encoder", "decoder")
        }
        covariates = [scaled["decoder"].get("known"), x["decoder_cat"]]
        if history:
            covariates += [scaled["encoder"].get(name) for name in ("past", "known")]
        centre, scale = x["target_scale"][:, :1], x["target_scale"][:, 1:]
        forecast = step.result()["prediction"][..., output]

        readings = []
        for past, future, predictions, units in [
            (x["encoder_target"], raw, forecast, 1.0),
            (scaled["encoder"]["y"], (raw - centre) / scale, (forecast - centre) / scale, scale),
        ]:
            inputs = [past, *covariates] if history else covariates
            known = [x["target_scale"], x["encoder_lengths"], x["decoder_lengths"]]
            known += [x["encoder_target"], scaled["encoder"]["y"]] if history else []
            for at in (0, HORIZON - 1) if fed_back else [None]:
                seen = inputs if at is None else [*inputs, future[:, :at]]
                weights = None if at is None else only_step(future, at)
                readings.append(Reading(seen, future, predictions, weights, units, known))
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
        "Causal: each step reads the true value before it",
        trainer(pf.RecurrentNetwork, BY_SERIES, hidden_size=8),
        reader(fed_back=True),
        1,
    ),
]
