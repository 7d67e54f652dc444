/* The digits of Sobol's points, which are made in runs. Direction b has b + 1 digits. */
#pragma once

enum { LOW_BITS = 7, RUN = 1 << LOW_BITS };

/* The first RUN points. Each later run is this one, with the digits of its `run_base` flipped. */
INLINE void first_run(const uint32_t *restrict directions, uint32_t *restrict pattern) {
    enum { FEW_BITS = 4, FEW = 1 << FEW_BITS };
    /* A whole vector at once: one that is loaded from narrower stores has to wait for them. */
#pragma omp simd
    for (uint32_t i = 0; i < FEW; i++)
        pattern[i] = (directions[0] & (0u - (i & 1))) ^ (directions[1] & (0u - (i >> 1 & 1)))
                     ^ (directions[2] & (0u - (i >> 2 & 1))) ^ (directions[3] & (0u - (i >> 3)));
    UNROLLED
    for (int bit = FEW_BITS; bit < LOW_BITS; bit++)
        for (int i = 0; i < 1 << bit; i++) pattern[(1 << bit) + i] = pattern[i] ^ directions[bit];
}

INLINE uint32_t run_base(const uint32_t *directions, uint32_t index) {
    uint32_t base = 0;
    for (uint32_t rest = index >> LOW_BITS, bit = LOW_BITS; rest; rest >>= 1, bit++)
        base ^= directions[bit] & (0u - (rest & 1));
    return base;
}

/* From bit-reversed directions to scrambled ones in their true order, for the points up to `last`.
 * Each digit flips a random set of the digits after it: a triangular Toeplitz matrix. */
INLINE void scramble_linearly(const uint32_t *restrict directions, uint32_t random, uint32_t last,
                              uint32_t *restrict scrambled) {
    enum { USUAL = 16 };
    const uint32_t column = random | 0x80000000u;
#pragma omp simd
    for (int b = 0; b < USUAL; b++) {
        uint32_t sum = 0;
        UNROLLED
        for (int k = 0; k < USUAL; k++) sum ^= directions[b] & 1u << k ? column >> k : 0;
        scrambled[b] = sum;
    }
    for (int b = USUAL; last >> b; b++) {
        scrambled[b] = 0;
        for (int k = 0; k <= b; k++) scrambled[b] ^= directions[b] & 1u << k ? column >> k : 0;
    }
}
