"""A module for each library. Each gives `CASES`, and reads its steps without linbench."""

# The module, and the name that pip knows its library by.
LIBRARIES = {
    "darts": "darts",
    "neuralforecast": "neuralforecast",
    "pytorch_forecasting": "pytorch-forecasting",
    "gluonts": "gluonts",
    "pina": "pina-mathlab",
    "neuraloperator": "neuraloperator",
    "deepinv": "deepinv",
    "monai": "monai",
    "careamics": "careamics",
    "torchgeo": "torchgeo",
}
