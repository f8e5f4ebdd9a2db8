import pytest

from tests.processes import ROOT, python


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_example(path, offline_wandb):
    said = python(path).stdout
    assert said.count("target batch[0], compared by mse_loss; rank 3 (measured)") == 1
    assert said.count("The model beats the optimal linear map of rank 3") == 1
