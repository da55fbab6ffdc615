"""The paper in plain NumPy, one loop per method, frequency and trial.

It shares no code with quietzone, and serves as both the oracle of the tests and the baseline of the benchmarks.
"""

from pathlib import Path

import numpy as np

REFERENCE = Path(__file__).with_name("reference")
MICROPHONES = np.loadtxt(REFERENCE / "paper_microphones.csv", delimiter=",", skiprows=1)
LOUDSPEAKERS = np.loadtxt(REFERENCE / "paper_loudspeakers.csv", delimiter=",", skiprows=1)
SOURCE = np.array([-2.8, 0.3, 0.0])
SIZE = np.array([0.6, 0.6, 0.1])
METHODS = {"mpc": None, "total_beta0": 0.0, "total_beta2": 2.0, "individual_beta10": 10.0}


def mesh(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


SCORED = mesh(*(np.linspace(-side / 2, side / 2, count) for side, count in zip(SIZE, (17, 17, 5), strict=True)))


def gauss_rule():
    nodes, weights = zip(*map(np.polynomial.legendre.leggauss, (14, 14, 5)), strict=True)
    return mesh(*nodes) * SIZE / 2, mesh(*weights).prod(axis=1) * SIZE.prod() / 8


def green(receivers, sources, k):
    r = np.linalg.norm(receivers[:, None] - sources, axis=2)
    return np.exp(-1j * k * r) / (4 * np.pi * r)


def kernel(a, b, k, beta, towards):
    v = k * (a[:, None] - b) - 1j * beta * towards / np.linalg.norm(towards)
    return np.sinc(np.sqrt((v * v).sum(axis=2)) / np.pi)


def weights(method, k, estimate, rule):
    if method == "mpc":
        return estimate.conj().T, estimate.conj().T @ estimate
    points, volumes = rule

    def interpolator(towards):
        gram = kernel(MICROPHONES, MICROPHONES, k, METHODS[method], towards) + 1e-3 * np.eye(len(MICROPHONES))
        return kernel(points, MICROPHONES, k, METHODS[method], towards) @ np.linalg.inv(gram)

    z = interpolator(SOURCE)
    zeta = z @ estimate
    if method.startswith("individual"):
        zeta = np.stack([interpolator(at) @ path for at, path in zip(LOUDSPEAKERS, estimate.T, strict=True)], 1)
    return (zeta.conj().T * volumes) @ z, (zeta.conj().T * volumes) @ zeta


def run_cell(a_yd, a_yy, k, estimate, source, record, rng, *, snr_db=None, random_amplitudes=False):
    """The noise reduction in dB at each iteration of `record`."""
    g, d = green(MICROPHONES, LOUDSPEAKERS, k), green(MICROPHONES, source[None], k)[:, 0]
    g_scored, d_scored = green(SCORED, LOUDSPEAKERS, k), green(SCORED, source[None], k)[:, 0]
    sigma = 0 if snr_db is None else np.sqrt(np.mean(np.abs(d) ** 2) * 10 ** (-snr_db / 10) / 2)
    correction, norm = a_yy - a_yd @ estimate, np.linalg.norm(a_yy, 2)
    w, x, levels, kept = np.zeros(len(LOUDSPEAKERS), complex), 1.0, [], set(record)
    for n in range(max(record) + 1):
        if n in kept:
            levels.append(20 * np.log10(np.linalg.norm(d_scored + g_scored @ w) / np.linalg.norm(d_scored)))
        if random_amplitudes:
            x = complex(rng.standard_normal(), rng.standard_normal()) / 2**0.5
        y = w * x
        e = d * x + g @ y + sigma * rng.standard_normal(2 * len(d)).view(complex)
        w = w - 0.5 / (norm * abs(x) ** 2 + 1e-3) * x.conjugate() * (a_yd @ e + correction @ y)
    return np.array(levels)
