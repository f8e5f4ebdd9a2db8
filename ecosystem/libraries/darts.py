"""darts: `model.fit(series, val_series=...)`, with the callback in `pl_trainer_kwargs`."""

from darts import TimeSeries, models
from darts.utils.likelihood_models import GaussianLikelihood, QuantileRegression

from ecosystem.case import Case, Reading, only_step
from ecosystem.common import HORIZON, LOOKBACK, TRAINER, waves

CHANNELS = 2
FULL = HORIZON * CHANNELS


def trainer(kind, extras=(), **options):
    """`extras` names further arguments of `fit`, each of which gets a series."""

    def train(callbacks):
        model = kind(
            **{"input_chunk_length": LOOKBACK, "output_chunk_length": HORIZON} | options,
            n_epochs=2,
            random_state=0,
            pl_trainer_kwargs=TRAINER | {"callbacks": callbacks},
        )
        data = {}
        for seed, name in enumerate(["series", *extras]):
            series = TimeSeries.from_values(waves(CHANNELS, 200, seed).T)
            data[name], data[f"val_{name}"] = series[:140], series[140:]
        model.fit(**data)

    return train


def reader(parameter=0, causal=False):
    """`parameter` is the place of the mean or median among the likelihood's parameters."""

    def read(step):
        batch = step.batch
        inputs = [
            batch.past_target,
            batch.past_covariates,
            batch.historic_future_covariates,
            batch.future_covariates,
        ]
        weights = only_step(batch.future_target, -1) if causal else batch.sample_weight
        predictions = step.result().prediction[..., parameter]
        return [Reading(inputs, batch.future_target, predictions, weights)]

    return read


SMALL = {"hidden_size": 16}
CASES = [
    Case("DLinear", "Two channels", trainer(models.DLinearModel), reader(), FULL),
    Case(
        "NLinear",
        "A weight for each time step",
        trainer(models.NLinearModel, ["sample_weight"]),
        reader(),
        FULL,
    ),
    Case(
        "NBEATS",
        "One block, with layers 3 wide",
        trainer(models.NBEATSModel, num_stacks=1, num_layers=2, layer_widths=3, activation="Tanh"),
        reader(),
        3,
    ),
    Case(
        "BlockRNN",
        "A GRU that passes on one number for each of four steps; Gaussian likelihood",
        trainer(models.BlockRNNModel, model="GRU", hidden_dim=1, likelihood=GaussianLikelihood()),
        reader(),
        HORIZON,
    ),
    Case(
        "TiDE",
        "Past and future covariates; instance normalisation",
        trainer(
            models.TiDEModel,
            ["past_covariates", "future_covariates"],
            use_reversible_instance_norm=True,
            **SMALL,
        ),
        reader(),
        FULL,
    ),
    Case(
        "TSMixer",
        "Quantile loss",
        trainer(models.TSMixerModel, likelihood=QuantileRegression([0.1, 0.5, 0.9]), **SMALL),
        reader(parameter=1),
        FULL,
    ),
    Case(
        "Transformer",
        "Its decoder reads the targets in training, and its own forecasts in validation",
        trainer(
            models.TransformerModel,
            d_model=8,
            nhead=2,
            num_encoder_layers=1,
            num_decoder_layers=1,
            dim_feedforward=16,
        ),
        reader(),
        FULL,
    ),
    Case(
        "RNN",
        "Causal: the target is the input, one step on",
        trainer(models.RNNModel, model="LSTM", training_length=LOOKBACK, output_chunk_length=1),
        reader(causal=True),
        CHANNELS,
    ),
    Case(
        "TCN",
        "Causal: the target is the input, four steps on",
        trainer(models.TCNModel, num_filters=4),
        reader(causal=True),
        CHANNELS,
    ),
]
