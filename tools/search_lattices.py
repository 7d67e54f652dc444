"""Search for the lattice generators in `_engine/streams.py`, and print them.

A generator is judged by the variance that its periodised points give a product of functions like
ours, at every power of two from its least size up. One coordinate is improved at a time. The odd
numbers modulo 2^m are plus and minus the powers of 5, so one FFT judges every candidate for it.
"""

import numpy as np
from scipy.special import ndtr, ndtri

BITS = 18
SIZE = 2**BITS
LEAST_BITS = {1: 4, 2: 4, 3: 6, 4: 8, 5: 10, 6: 12}  # for each number of coordinates
N_STARTS = 12
POWERS = np.array([pow(5, k, SIZE) for k in range(SIZE // 4)])


def autocorrelation():
    """Of a step's mass as a function of an earlier uniform, once that is periodised."""
    t = (np.arange(SIZE) + 0.5) / SIZE
    u = np.clip(t - np.sin(2 * np.pi * t) / (2 * np.pi), 1e-16, 1 - 1e-16)
    spectrum = 0
    for slope in (0.3, 0.7, 1.5):
        values = ndtr(0.5 + slope * ndtri(u)) * (1 - np.cos(2 * np.pi * t))
        spectrum += np.abs(np.fft.rfft(values / values.sum())) ** 2 / 3
    return np.fft.irfft(spectrum) * SIZE


KERNEL = autocorrelation()


def losses(others, least_bits):
    """The weighted mean log variance for each of POWERS, beside the other coordinates."""
    product = np.prod([KERNEL[np.arange(SIZE) * z % SIZE] for z in others], axis=0)
    total = np.full(len(POWERS), (product * KERNEL)[:: SIZE // 2].sum())
    loss = np.zeros(len(POWERS))
    for bits in range(2, BITS + 1):
        new = POWERS[: 2 ** (bits - 2)] % 2**bits << BITS - bits  # the points that this size adds
        sums = np.fft.ifft(np.fft.fft(product[new]).conj() * np.fft.fft(KERNEL[new])).real
        total += np.tile(2 * sums, len(POWERS) // len(new))
        if bits >= least_bits:
            loss += 0.8 ** (bits - least_bits) * np.log(np.maximum(total / 2**bits - 1, 1e-14))
    return loss


def descend(generator, least_bits):
    loss = np.inf
    while True:
        before = loss
        for k in range(1, len(generator)):
            found = losses(np.delete(generator, k), least_bits)
            generator[k], loss = POWERS[found.argmin()], found.min()
        if not loss < before - 1e-3:
            return loss, tuple(generator.tolist())


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for size, least_bits in LEAST_BITS.items():
        starts = (np.append(1, rng.choice(POWERS, size - 1)) for _ in range(N_STARTS))
        print(min(descend(start, least_bits) for start in starts)[1], flush=True)
