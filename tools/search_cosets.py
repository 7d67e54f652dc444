"""Search for the lattices whose cosets are the repeats, and print them as a Python module.

python tools/search_cosets.py > orthantsk/_engine/coset_lattices.py

Point i of coset c is i z / n + c w / 10. Each coordinate's z and w are chosen given those before
it, for every power of two n at once. They are judged by the variance of a product of functions
that vary less and less, both over all ten cosets and over one, which sets the reported error.
The odd numbers modulo 2^m are plus and minus the powers of 5, so FFTs judge every z together.
"""

import textwrap

import numpy as np
from scipy import fft

N_LATTICES, N_COORDINATES, N_COSETS, BITS, LEAST_BITS = 8, 128, 10, 18, 4
SIZE = 2**BITS
USUAL_BITS = range(8, 15)  # these sizes count double
# The next three were chosen on `benchmarks/random_problems.py`, where they matter little.
VARIANCES = 0.25 / np.sqrt(np.arange(1, N_COORDINATES + 1))  # of each coordinate's function
DECAY = 2.25  # the variance at frequency k falls as this power of k
ONE_COSET = 0.5  # what the variance of one coset counts for, beside that of all

POWERS = np.array([pow(5, k, SIZE) for k in range(SIZE // 4)])
COSETS = np.arange(N_COSETS)
# With any other w a coordinate has the same values in every coset, and no spread shows its error.
VARYING = COSETS[COSETS % 5 > 0]
MULTIPLES = np.outer(COSETS, COSETS) % N_COSETS
# The points that each size adds, but for their negatives, in the order of POWERS.
ADDED = {bits: POWERS[: 2 ** (bits - 2)] % 2**bits << BITS - bits for bits in range(2, BITS + 1)}


def autocorrelation():
    """Of one coordinate's function, at i / SIZE + c / N_COSETS: an array (c, i)."""
    values = fft.irfft(np.append(0, np.arange(1, SIZE * N_COSETS // 2 + 1) ** -DECAY))
    return np.array([np.roll(values, -c * SIZE)[::N_COSETS] for c in COSETS]) / values[0]


KERNEL = autocorrelation()
SPECTRA = {bits: fft.rfft(KERNEL[:, new]) for bits, new in ADDED.items()}


def over_cosets(product, kernel):
    """Sums over all the cosets for each w, and then one more row for the first coset alone."""
    return np.vstack([np.einsum("ci,wci->wi", product, kernel[MULTIPLES]), product[0] * kernel[0]])


def losses(product):
    """For each of VARYING and POWERS: the variance that it adds, over the least that any would."""
    ends = slice(None, None, SIZE // 2)
    added = over_cosets(product[:, ends], KERNEL[:, ends]).sum(axis=1, keepdims=True)
    loss = np.zeros((len(VARYING), 1))
    for bits, new in ADDED.items():
        spectrum = over_cosets(fft.rfft(product[:, new]).conj(), SPECTRA[bits])
        added = np.tile(added, len(new) // added.shape[1]) + 2 * fft.irfft(spectrum, len(new))
        loss = np.tile(loss, len(new) // loss.shape[1])
        if bits >= LEAST_BITS:
            every, one = added[:-1][VARYING], added[-1]
            loss += (1 + (bits in USUAL_BITS)) * (every / every.min() + ONE_COSET * one / one.min())
    return loss


def search(rng):
    generator, offsets, product = [1], [1], 1 + VARIANCES[0] * KERNEL
    for variance in VARIANCES[1:]:
        # Rounded, so that candidates that tie by symmetry are settled alike on every machine.
        loss = losses(product).astype(np.float32)
        # Half the choices of w and z modulo 256 are barred, so that the lattices differ.
        loss[np.tile(rng.random((len(VARYING), 64)) < 0.5, len(POWERS) // 64)] = np.inf
        row, place = np.unravel_index(loss.argmin(), loss.shape)
        w = VARYING[row]
        generator.append(POWERS[place])
        offsets.append(w)
        product *= 1 + variance * KERNEL[MULTIPLES[w]][:, np.arange(SIZE) * POWERS[place] % SIZE]
    return generator, offsets


def emit(name, rows):
    print(f"{name} = (")
    for values in rows:
        print(textwrap.fill(f"{tuple(map(int, values))},", 100, initial_indent="    ",
                            subsequent_indent="     "))  # fmt: skip
    print(")  # fmt: skip")


if __name__ == "__main__":
    found = [search(np.random.default_rng(seed)) for seed in range(N_LATTICES)]
    print('"""The lattices whose cosets are the repeats. Written by `tools/search_cosets.py`."""\n')
    for name, rows in zip(("GENERATORS", "OFFSETS"), zip(*found)):
        emit(name, rows)
