"""Plain, slow versions of the tuned code, written straight from the equations."""

import numpy as np


def capacities(tensors, snr_db=20.0, normalize="each"):
    """(36) and (37) with NumPy's batched determinant."""
    _, rx, tx, taps = tensors.shape
    tones = np.moveaxis(np.fft.fft(tensors, 4 * taps, axis=3), 3, 1)
    power = np.mean(np.abs(tones) ** 2, axis=(1, 2, 3), keepdims=True)
    tones = tones / np.sqrt(power if normalize == "each" else power.mean())
    gram = np.eye(rx) + 10 ** (snr_db / 10) / tx * tones @ tones.conj().swapaxes(2, 3)
    return np.linalg.slogdet(gram)[1].mean(axis=1) / np.log(2)


def vec(tensors):
    """(1): rx fastest, then tx, then delay."""
    return np.array([tensor.ravel(order="F") for tensor in tensors])


def correlation(tensors):
    """(26)."""
    vectors = vec(tensors)
    return vectors.T @ vectors.conj() / len(vectors)


def eigenbases(tensors):
    """(29) to (31), strongest first."""
    bases = []
    for axis in (1, 2, 3):
        unfolded = np.moveaxis(tensors, axis, 0).reshape(tensors.shape[axis], -1)
        bases.append(np.linalg.eigh(unfolded @ unfolded.conj().T)[1][:, ::-1])
    return bases


def coupling(tensors):
    """(32), one quadratic form at a time."""
    wideband, (rx, tx, delay) = correlation(tensors), eigenbases(tensors)
    omega = np.zeros(tensors.shape[1:])
    for i, j, k in np.ndindex(*omega.shape):
        mode = np.kron(delay[:, k], np.kron(tx[:, j], rx[:, i]))
        omega[i, j, k] = max((mode.conj() @ wideband @ mode).real, 0)
    return omega


def _root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


def three_model_capacities(tensors, count, rng):
    """The paper's method for its three models: (28), (18) and (33)."""
    _, rx, tx, taps = tensors.shape

    def white(*shape):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)

    full = (white(count, rx * tx * taps) @ _root(correlation(tensors)).T).reshape(
        count, taps, tx, rx
    )
    kronecker = np.empty((count, rx, tx, taps), complex)
    for d in range(taps):
        tap = tensors[..., d]
        power = np.mean(np.sum(np.abs(tap) ** 2, axis=(1, 2)))
        at_rx = np.mean(tap @ tap.conj().swapaxes(1, 2), axis=0)
        at_tx = np.mean(tap.conj().swapaxes(1, 2) @ tap, axis=0).T
        kronecker[..., d] = _root(at_rx) @ white(count, rx, tx) @ _root(at_tx).T / np.sqrt(power)
    core = white(count, rx, tx, taps) * np.sqrt(coupling(tensors))
    structured = np.einsum("nijk,ri,tj,dk->nrtd", core, *eigenbases(tensors), optimize=True)
    drawn = {"full": full.transpose(0, 3, 2, 1), "kronecker": kronecker, "structured": structured}
    return {name: capacities(samples).mean() for name, samples in drawn.items()}


def least_squares_taps(period, sent, origin_chips, width, offset_hz=0.0):
    """Taps (rx, tx, width) by one explicit least-squares problem, for root-raised-cosine chips."""
    length, chips = sent.samples, sent.chips
    time_s = (np.arange(length) - (length - 1) / 2) / sent.sample_rate_hz
    bins = np.fft.fftfreq(length, 1 / length).round().astype(int)
    edge = np.clip((np.abs(bins) / chips - 0.375) / 0.25, 0, 1)
    matched = np.cos(np.pi / 2 * edge) * (bins != 0)

    def once_a_chip(samples, late_chips):
        spectrum = np.fft.fft(samples) * matched * np.exp(2j * np.pi * bins * late_chips / chips)
        folded = np.zeros((len(samples), chips), complex)
        np.add.at(folded.T, bins % chips, spectrum.T)
        return np.fft.ifft(folded)

    heard = once_a_chip(period * np.exp(-2j * np.pi * offset_hz * time_s), origin_chips)
    codes = once_a_chip(sent.period.astype(complex), 0)
    design = np.array([np.roll(code, lag) for code in codes for lag in range(width)]).T
    return np.linalg.lstsq(design, heard.T, rcond=None)[0].T.reshape(len(period), -1, width)
