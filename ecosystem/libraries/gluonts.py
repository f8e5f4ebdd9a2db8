"""GluonTS: `estimator.train(data, validation_data)`. Its models train on a likelihood."""

import numpy as np
import pandas as pd
from gluonts.torch import DeepAREstimator, DLinearEstimator, PatchTSTEstimator
from gluonts.torch import SimpleFeedForwardEstimator as FeedForwardEstimator
from gluonts.torch.distributions import NormalOutput

from ecosystem.case import Case, Reading, only_step
from ecosystem.common import HORIZON, LOOKBACK, QUIET, waves


def trainer(kind, gaps=False, **options):
    def train(callbacks):
        values = waves(40, 60)
        if gaps:
            values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
        start = pd.Period("2020-01-01", "D")
        estimator = kind(
            prediction_length=HORIZON,
            context_length=LOOKBACK,
            num_batches_per_epoch=4,
            trainer_kwargs=QUIET | {"max_epochs": 2, "callbacks": callbacks},
            **options,
        )
        estimator.train(
            [{"start": start, "target": row[:-HORIZON]} for row in values],
            [{"start": start, "target": row} for row in values],
        )

    return train


def read(step):
    """The network works on windows that it has scaled, and the likelihood undoes the scaling."""
    batch, (parameters, shift, scale) = step.batch, step.result("model.forward")
    past, future, mask = (
        batch["past_target"],
        batch["future_target"],
        batch["future_observed_values"],
    )
    mean = parameters[-2]  # of Student's t (df, loc, scale), and of a normal (loc, scale)
    known = [shift, scale, batch.get("past_observed_values")]
    scaled = [(past - shift) / scale], (future - shift) / scale, mean, mask
    return [
        Reading([past], future, mean * scale + shift, mask, optional=known),
        Reading(*scaled, scale, known),
        Reading(*scaled, 1.0, known),  # a likelihood favours neither unit
    ]


def read_deepar(step):
    """It is scored on the context too, and each step reads the true value before it."""
    batch, (parameters, *_) = step.batch, step.result("model.unroll_lagged_rnn")
    future = batch["future_target"]
    inputs = [
        batch["past_target"][:, -LOOKBACK:],
        future[:, :-1],
        batch["past_time_feat"][:, 1 - LOOKBACK :],
        batch["future_time_feat"],
    ]
    weights = only_step(future, -1) * batch["future_observed_values"]
    mean, known = parameters[-2][:, -HORIZON:], [batch["past_observed_values"]]
    return [Reading(inputs, future, mean, weights, optional=known)]


def case(name, about, train):
    return Case(name, about, train, read, HORIZON, ["model.forward"])


CASES = [
    case("SimpleFeedForward", "Student's t likelihood", trainer(FeedForwardEstimator)),
    case(
        "SimpleFeedForward-normal",
        "Gaussian likelihood, which divides the target by the window's mean size",
        trainer(FeedForwardEstimator, distr_output=NormalOutput()),
    ),
    case(
        "DLinear",
        "A tenth of the values are missing",
        trainer(DLinearEstimator, gaps=True, kernel_size=5),
    ),
    case(
        "PatchTST",
        "Each window standardised; a transformer encoder",
        trainer(
            PatchTSTEstimator,
            patch_len=4,
            stride=2,
            d_model=8,
            nhead=2,
            dim_feedforward=16,
            scaling="std",
        ),
    ),
    Case(
        "DeepAR",
        "Causal, with calendar features",
        trainer(DeepAREstimator, freq="D", lags_seq=[1], hidden_size=8, scaling=False),
        read_deepar,
        1,
        ["model.unroll_lagged_rnn"],
    ),
]
