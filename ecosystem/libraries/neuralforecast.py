"""neuralforecast: `NeuralForecast(models).fit(table, val_size=...)`. A step cuts its windows."""

import torch
from neuralforecast import NeuralForecast, models
from neuralforecast.losses.pytorch import MSE, DistributionLoss, MQLoss

from ecosystem.case import Case, Reading
from ecosystem.common import HORIZON, LOOKBACK, TRAINER, long_table

SPY = ("forward", "_parse_windows", "_normalization")


def trainer(kind, **options):
    def train(callbacks):
        model = kind(
            h=HORIZON,
            input_size=LOOKBACK,
            max_steps=4,
            val_check_steps=2,
            windows_batch_size=64,
            callbacks=callbacks,
            **TRAINER | options,
        )
        table = long_table().rename(columns={"series": "unique_id", "time": "ds"})
        NeuralForecast([model], freq=1).fit(table, val_size=20)

    return train


def _joined(parts):
    return None if parts[0] is None else torch.cat(parts)


def _point_forecast(module, output):
    if module.loss.is_distribution_output:
        return output[..., :1]  # the mean of a normal distribution
    if isinstance(module.loss, MQLoss):
        return output[..., module.loss.quantiles == 0.5]
    return output


def read(step):
    """Training is in each window's scaled units, and validation in the data's own."""
    module, by_chunk = step.module, [call.result for call in step.calls["_parse_windows"]]
    past, past_mask, future, mask, *covariates = map(_joined, zip(*by_chunk, strict=True))
    forecast = _point_forecast(module, torch.cat([call.result for call in step.calls["forward"]]))
    if module.scaler.scaler_type == "identity":
        return [Reading([past, *covariates], future, forecast, mask, optional=[past_mask])]

    # The scaler holds the statistics of the last chunk, so these cases have only one.
    shifts, scales = module.scaler.x_shift, module.scaler.x_scale
    shift, scale = shifts[:, :, 0], scales[:, :, 0]
    known = [past_mask, shifts, scales]
    windows = step.calls["_normalization"][0].kwargs["windows"]
    raw = dict(zip(windows["temporal_cols"], windows["temporal"].unbind(2), strict=True))
    raw_inputs = [raw[name][:, :LOOKBACK] for name in ["y", *module.hist_exog_list]]
    raw_inputs += [raw[name] for name in module.futr_exog_list]
    return [
        Reading([past, *covariates], future, forecast, mask, scale, known),
        Reading(raw_inputs, raw["y"][:, LOOKBACK:], forecast * scale + shift, mask, 1.0, known),
    ]


def case(name, about, kind, rank=HORIZON, **options):
    return Case(name, about, trainer(kind, **options), read, rank, SPY)


UNITS = 3 * [[16, 16]]
CASES = [
    case("NLinear", "Windows that run past the end are masked", models.NLinear),
    case(
        "DLinear",
        "Validation in chunks of 16 windows",
        models.DLinear,
        moving_avg_window=5,
        inference_windows_batch_size=16,
        loss=MSE(),
    ),
    case("MLP", "Layers 3 wide", models.MLP, rank=3, hidden_size=3),
    case(
        "MLP-normal",
        "Gaussian likelihood",
        models.MLP,
        hidden_size=16,
        loss=DistributionLoss("Normal"),
    ),
    case("NBEATS", "Quantile loss", models.NBEATS, mlp_units=UNITS, loss=MQLoss(level=[80])),
    case(
        "NHITS",
        "Past and future covariates; each window scaled by its median",
        models.NHITS,
        mlp_units=UNITS,
        hist_exog_list=["past"],
        futr_exog_list=["known"],
        scaler_type="robust",
    ),
    case(
        "PatchTST",
        "Instance normalisation inside the model",
        models.PatchTST,
        hidden_size=8,
        n_heads=2,
        encoder_layers=1,
        linear_hidden_size=16,
        patch_len=4,
        stride=2,
    ),
    case(
        "LSTM",
        "Each window standardised; validation in the data's units",
        models.LSTM,
        encoder_hidden_size=8,
        decoder_hidden_size=8,
        scaler_type="standard",
    ),
    case("TSMixer", "Four series at once", models.TSMixer, rank=4 * HORIZON, n_series=4, ff_dim=8),
]
