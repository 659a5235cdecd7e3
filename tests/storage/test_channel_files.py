import h5py
import numpy as np
import pytest
from scipy.io import savemat

import sdr_app
from sdr_app import SounderError
from sdr_app.storage.files import file_stem
from tests.support import iq


@pytest.fixture
def tensors(rng):
    return iq.gaussian(rng, 5, 3, 2, 6)


def test_every_container_and_axis_order(tmp_path, tensors):
    other = tensors.transpose(1, 2, 3, 0)
    np.save(tmp_path / "a.npy", other)
    savemat(tmp_path / "v5.mat", {"cir": other, "snr": 3.0})
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        file["cir"] = np.ascontiguousarray(other.T).view([("real", float), ("imag", float)])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["day/cir"] = other
    for name in ("a.npy", "v5.mat", "v73.mat", "a.h5"):
        channel = sdr_app.read_channel(
            tmp_path / name, axes="rx,tx,delay,snapshot", tap_spacing_s=1e-8
        )
        assert np.array_equal(channel.H, tensors) and channel.delays_s[5] == pytest.approx(5e-8)
        with pytest.raises(SounderError, match="--axes"):
            sdr_app.read_channel(tmp_path / name)


def test_a_choice_of_variables_is_never_guessed(tmp_path, tensors):
    savemat(tmp_path / "a.mat", {"before": tensors, "after": 2 * tensors})
    with pytest.raises(SounderError, match=r"before \(5, 3, 2, 6\), after .* --variable"):
        sdr_app.read_channel(tmp_path / "a.mat")
    with pytest.raises(SounderError, match="Did you mean 'after'"):
        sdr_app.read_channel(tmp_path / "a.mat", variable="aftre")
    assert np.array_equal(
        sdr_app.read_channel(tmp_path / "a.mat", variable="after", axes="snapshot rx tx delay").H,
        2 * tensors,
    )


class Bomb:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    bomb = np.array([Bomb(tmp_path / "exploded")])
    np.savez(tmp_path / "a.npz", H=bomb)
    np.save(tmp_path / "a.npy", bomb)
    for name in ("a.npz", "a.npy"):
        with pytest.raises(SounderError, match="never loaded"):
            sdr_app.read_channel(tmp_path / name)
    assert not (tmp_path / "exploded").exists()


@pytest.mark.parametrize(
    "name", ["../../up", "/etc/x", "..", ".hidden", "a\\b\0c\n", "é" * 200, " "]
)
def test_a_name_stays_inside_its_folder(tmp_path, name):
    path = tmp_path / f"{file_stem(name, tmp_path)}.sigmf-meta"
    path.touch()
    assert list(tmp_path.glob("[!.]*")) == [path]
