import hashlib
import io
import sys

import numpy as np
import psutil
import pytest
import scipy.ndimage
import torch

from linbench.data import medmnist
from linbench.data.medmnist import MedMNISTDataModule
from linbench.errors import LinbenchError
from tests.loopback import serving

COUNTS = {"train": 30, "val": 5, "test": 7}


def archive(size=28, channels=(3,), **replaced):
    """The bytes of a file in MedMNIST's layout, and its arrays."""
    rng = np.random.default_rng(size)
    arrays = {}
    for split, count in COUNTS.items():
        arrays[f"{split}_images"] = rng.integers(0, 256, (count, size, size, *channels), np.uint8)
        arrays[f"{split}_labels"] = rng.integers(0, 5, (count, 1), np.uint8)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays | replaced)
    return buffer.getvalue(), arrays


def retina(**options):
    return MedMNISTDataModule("retinamnist", **{"data_dir": ".", "download": False} | options)


def scipy_blur(images):
    return scipy.ndimage.gaussian_filter(images, 1.5, radius=2, mode="mirror", axes=(-2, -1))


@pytest.fixture
def arrays(tmp_path):
    content, arrays = archive()
    (tmp_path / "retinamnist.npz").write_bytes(content)
    return arrays


@pytest.mark.parametrize("split", COUNTS)
def test_colour_becomes_unrounded_grey_or_is_kept(arrays, split):
    red, green, blue = np.moveaxis(arrays[f"{split}_images"] / 255, -1, 0)
    grey = retina().split(split)
    assert grey.inputs is grey.targets
    np.testing.assert_allclose(grey.inputs[:, 0], 0.299 * red + 0.587 * green + 0.114 * blue, 1e-7)
    colour = retina(color=True).split(split).inputs
    np.testing.assert_allclose(colour, np.stack([red, green, blue], axis=1), 1e-7)


@pytest.mark.parametrize("size", [64, 128, 224])
def test_larger_sizes_have_their_own_files(tmp_path, size):
    content, arrays = archive(size, channels=())
    (tmp_path / f"breastmnist_{size}.npz").write_bytes(content)
    options = {"task": "inverse", "noise_std": 0, "color": True, "download": False}
    inputs, targets = MedMNISTDataModule("BreastMNIST", size=size, data_dir=".", **options).split(
        "train"
    )
    clean = arrays["train_images"][:, None] / 255
    np.testing.assert_allclose(targets, clean, atol=1e-7)
    np.testing.assert_allclose(inputs, scipy_blur(clean), atol=1e-6)


@pytest.mark.parametrize("task", ["denoise", "forward", "inverse"])
def test_tasks_pair_the_image_with_its_observation(arrays, task):
    data, clean = retina(task=task), retina().split("train").inputs.numpy()
    inputs, targets = data.split("train")
    image, seen = (inputs, targets) if task == "forward" else (targets, inputs)
    np.testing.assert_array_equal(image, clean)
    noise = seen.numpy() - (clean if task == "denoise" else scipy_blur(clean))
    assert noise.std() == pytest.approx(data.noise_std, rel=0.02)
    assert abs(noise.mean()) < 1e-3
    assert data.noise_std == 0.05
    assert (data.operator is None) == (task == "denoise")


def test_autoencoding_has_no_noise_or_operator():
    assert (retina().noise_std, retina().operator) == (0, None)


def test_noise_is_unclipped_and_independent_between_samples_and_splits(arrays):
    data = retina(task="denoise")
    assert data.split("train").inputs.min() < 0
    noise = torch.cat([torch.sub(*data.split(name)) for name in COUNTS]).flatten(1)
    assert (torch.corrcoef(noise) - torch.eye(len(noise))).abs().max() < 0.2


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [(torch.float64, 1e-14), (torch.float32, 1e-6), (torch.float16, 2e-3), (torch.bfloat16, 2e-2)],
)
@pytest.mark.parametrize("seed", range(3))
def test_the_operator_matches_scipy_at_any_size(dtype, tolerance, seed):
    rng = np.random.default_rng(seed)
    images = rng.random((2, 3, 3 + seed, rng.integers(3, 40)))
    blurred = retina(task="inverse").operator(torch.from_numpy(images).to(dtype))
    assert blurred.dtype == dtype
    np.testing.assert_allclose(blurred.double(), scipy_blur(images), rtol=0, atol=tolerance)


def test_the_operator_has_the_known_condition_number():
    operator = retina(task="forward").operator
    matrix = operator(torch.eye(784, dtype=torch.float64).view(784, 1, 28, 28)).flatten(1)
    assert float(torch.linalg.cond(matrix)) == pytest.approx(8.107e4, rel=1e-3)
    with pytest.raises(LinbenchError, match="floating-point images"):
        operator(torch.ones(1, 1, 28, 28, dtype=torch.uint8))


@pytest.mark.parametrize("task", MedMNISTDataModule.tasks)
def test_a_large_split_is_made_batch_by_batch_with_the_same_values(arrays, monkeypatch, task):
    monkeypatch.setattr(medmnist, "_CHUNK_PIXELS", 4 * 784)
    expected = list(retina(task=task, batch_size=7).loader("train"))
    monkeypatch.setattr(medmnist, "_LOADER_BYTES", 0)
    monkeypatch.setattr(medmnist._Pairs, "expand", lambda _: pytest.fail("expanded"))
    loader = retina(task=task, batch_size=7).loader("train")
    torch.testing.assert_close(list(loader), expected)
    image, target = loader.dataset[-1]
    assert image.zero_().shape == (1, 28, 28)
    assert target.any()


@pytest.mark.parametrize(("memory", "message"), [(100_000, r"loader\('train'\)"), (100, "smaller")])
def test_a_split_beyond_memory_is_refused(arrays, monkeypatch, memory, message):
    small = psutil.virtual_memory()._replace(total=memory)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: small)
    with pytest.raises(LinbenchError, match=message):
        retina(task="inverse").split("train")


def test_a_file_already_there_needs_no_package_and_no_writing(arrays, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "medmnist", None)
    data = retina(download=True)
    data.prepare_data()
    assert len(data.split("val").inputs) == 5
    assert [path.name for path in tmp_path.iterdir()] == ["retinamnist.npz"]


@pytest.mark.parametrize(("download", "cause"), [(False, "download is off"), (True, "pip install")])
def test_a_missing_file_says_what_to_put_where(tmp_path, monkeypatch, download, cause):
    monkeypatch.setitem(sys.modules, "medmnist", None)
    with pytest.raises(FileNotFoundError, match=cause) as caught:
        retina(size=64, download=download, data_dir=tmp_path).split("train")
    assert f"save it as {tmp_path / 'retinamnist_64.npz'}" in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: archive()[0][:50_000], "is truncated"),
        (lambda: b"", "is truncated"),
        (lambda: archive()[0][:999] + bytes(8) + archive()[0][1007:], "damaged"),
        (lambda: b"<html>Too many requests</html>", "not an .npz file"),
        (lambda: archive()[0].replace(b"train_images", b"other_images"), "no readable train_im"),
        (lambda: archive(train_images=np.array([{}]))[0], "no readable train_images"),
        (lambda: archive(train_images=np.zeros((4, 28, 28)))[0], "float64"),
        (lambda: archive(train_images=np.zeros((0, 28, 28), np.uint8))[0], r"\(0, 28, 28\)"),
        (lambda: archive(64)[0], "28×28 uint8"),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, message):
    (tmp_path / "retinamnist.npz").write_bytes(content())
    with pytest.raises(LinbenchError, match=rf"retinamnist\.npz.*{message}.*Delete it"):
        retina().split("train")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("organmnist3d", {}, "no 2-D set 'organmnist3d'.*retinamnist"),
        ("retinamnist", {"task": "classify"}, "no task"),
        ("retinamnist", {"size": 32}, "no size 32"),
        ("retinamnist", {"noise_std": float("nan")}, "noise_std"),
    ],
)
def test_bad_settings_are_refused_at_once(name, options, message):
    with pytest.raises(LinbenchError, match=message):
        MedMNISTDataModule(name, **options)


@pytest.fixture
def catalogue():
    return pytest.importorskip("medmnist").INFO


@pytest.fixture
def server(catalogue, monkeypatch):
    """A loopback server in the place of the publisher's, for RetinaMNIST at 64×64."""
    content, _ = archive(64, channels=())
    with serving(content, monkeypatch) as server:
        entry = {"url_64": f"{server.url}/file", "MD5_64": hashlib.md5(content).hexdigest()}
        monkeypatch.setitem(catalogue, "retinamnist", entry)
        yield server


def test_names_and_sizes_are_those_that_the_package_publishes(catalogue):
    assert set(MedMNISTDataModule.names) == {name for name in catalogue if "3d" not in name}
    for name in MedMNISTDataModule.names:
        for size in MedMNISTDataModule.sizes:
            file = MedMNISTDataModule(name, size=size).path.name
            suffix = file.removeprefix(name).removesuffix(".npz")
            assert f"/{file}?" in catalogue[name][f"url{suffix}"]
            assert len(catalogue[name][f"MD5{suffix}"]) == 32


def test_downloads_once_into_a_new_folder(server, capsys):
    for _ in range(2):
        data = retina(size=64, download=True, data_dir="new [x]/folder")
        assert data.split("test").inputs.shape == (7, 1, 64, 64)
    assert (server.requests, data.path.read_bytes()) == (1, server.body)
    shown = capsys.readouterr()
    assert "Downloading retinamnist_64.npz" in shown.err
    assert not shown.out


@pytest.mark.parametrize("fault", ["404", "truncated", "MD5"])
def test_a_failed_download_leaves_nothing_and_can_be_repeated(server, tmp_path, fault):
    good = server.body
    server.status = 404 if fault == "404" else 200
    server.body = {"404": b"", "truncated": good[:1000], "MD5": good[::-1]}[fault]
    data = retina(size=64, download=True)
    with pytest.raises(FileNotFoundError, match=rf"failed: .*{fault}.*save it as retinamnist_64"):
        data.prepare_data()
    assert {path.suffix for path in tmp_path.iterdir()} <= {".lock"}
    server.status, server.body = 200, good
    assert len(data.split("val").inputs) == 5


@pytest.mark.parametrize(
    ("name", "rank", "train_mse", "test_mse"),
    [
        ("retinamnist", 25, 3.930695e-4, 4.045312e-4),
        ("retinamnist", 100, 9.795033e-5, 1.285132e-4),
        ("breastmnist", 25, 3.274444e-3, 3.703605e-3),
        ("breastmnist", 100, 7.920943e-4, 1.293326e-3),
    ],
)
def test_pca_of_the_real_images_has_the_reference_error(real_data, name, rank, train_mse, test_mse):
    data = MedMNISTDataModule(name, data_dir=real_data, download=False)
    train, test = (data.split(s).inputs.flatten(1).double().numpy() for s in ("train", "test"))
    mean = train.mean(0)
    basis = np.linalg.svd(train - mean, full_matrices=False)[2][:rank]
    errors = [np.mean(((x - mean) @ basis.T @ basis + mean - x) ** 2) for x in (train, test)]
    assert errors == pytest.approx([train_mse, test_mse], rel=1e-6)
