"""A module for each library. Each gives `CASES`, and reads its steps without linbench."""

# The module, and the name that pip knows its library by.
DEVELOPED_WITH = {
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
    "torch_geometric": "torch-geometric",
}

# These were chosen, and their cases written, before the callback had been run on any of them.
FIRST_TRY = {
    "torchdiffeq": "torchdiffeq",
    "torchcde": "torchcde",
    "deepxde": "deepxde",
    "diffusers": "diffusers",
    "pythae": "pythae",
    "spandrel": "spandrel",
    "vit_pytorch": "vit-pytorch",
    "x_transformers": "x-transformers",
    "ncps": "ncps",
    "demucs": "demucs",
    "rtdl": "rtdl-revisiting-models",
    "tabm": "tabm",
}

LIBRARIES = DEVELOPED_WITH | FIRST_TRY
