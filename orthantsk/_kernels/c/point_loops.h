/* Uniforms strictly inside (0, 1), for one coordinate of many particles. */
#include "sobol.h"

static void random_points(uint64_t key, uint64_t first, void *values, ptrdiff_t n) {
    real *restrict out = values;
    for (ptrdiff_t i = 0; i < n; i++) out[i] = unit_from_64(derive(key, first + (uint64_t)i));
}

/* Sobol points first, first + 1, ... from bit-reversed direction numbers.
 *
 * Sums and products carry only towards higher bits, so on a reversed point they flip each digit
 * according to the digits before it: a nested (Owen) scramble. Its errors are much closer to
 * normal than those of a linear scramble, which the confidence intervals rely on. */
static void sobol_points(const uint32_t *directions, uint64_t key, uint32_t first, void *values,
                         ptrdiff_t n) {
    real *restrict out = values;
    uint32_t pattern[RUN];
    uint64_t one = derive(key, 0), two = derive(key, 1);
    uint32_t shift = (uint32_t)one, odd = (uint32_t)(one >> 32) | 1u;
    uint32_t last_shift = (uint32_t)two, even = (uint32_t)(two >> 32) & ~1u;
    first_run(directions, pattern);
    while (n > 0) {
        uint32_t base = run_base(directions, first);
        ptrdiff_t from = first % RUN, count = RUN - from < n ? RUN - from : n;
        for (ptrdiff_t i = 0; i < count; i++) {
            uint32_t x = ((pattern[from + i] ^ base) + shift) * odd;
            x ^= x * even;
            x += last_shift;
            x ^= x * 0x9e3779b6u;
            x ^= x * 0x85ebca6au;
            out[i] = unit_from_32(reverse_bits(x) ^ 0x80000000u);
        }
        out += count, n -= count, first += (uint32_t)count;
    }
}

/* The same points under a linear scramble and a digital shift, at a fifth of the cost. It has the
 * variance of the nested scramble, and serves where many coordinates share the error. */
static void linear_sobol_points(const uint32_t *directions, uint64_t key, uint32_t first,
                                void *values, ptrdiff_t n) {
    real *restrict out = values;
    uint32_t pattern[RUN], scrambled[SEQUENCE_BITS];
    const uint64_t random = derive(key, 0);
    scramble_linearly(directions, (uint32_t)(random >> 32), first + (uint32_t)n - 1, scrambled);
    first_run(scrambled, pattern);
    while (n > 0) {
        uint32_t base = run_base(scrambled, first) ^ (uint32_t)random;
        ptrdiff_t from = first % RUN, count = RUN - from < n ? RUN - from : n;
        for (ptrdiff_t i = 0; i < count; i++) out[i] = unit_from_32(pattern[from + i] ^ base);
        out += count, n -= count, first += (uint32_t)count;
    }
}

/* One coordinate of a shifted lattice sequence, whose first 2^m points are a lattice for every m.
 * `reversed` holds the points' numbers with their bits reversed.
 *
 * A lattice needs a periodic integrand. Without a `jacobian` the points are folded by the tent map,
 * which keeps them uniform. With one they are crowded towards both ends by t - sin(2 pi t) / 2 pi,
 * which makes the integrand smooth there too, and `jacobian` is multiplied by that map's slope. */
static void lattice_points(const uint32_t *restrict reversed, uint32_t generator, uint32_t shift,
                           void *values, void *jacobian, ptrdiff_t n) {
    real *restrict out = values, *restrict slope = jacobian;
    if (!jacobian) {
        for (ptrdiff_t i = 0; i < n; i++) {
            uint32_t x = reversed[i] * generator + shift;
            out[i] = unit_from_32((x << 1) ^ (0u - (x >> 31)));
        }
        return;
    }
    const real least = unit_from_64(0), quarter = (real)0.25, half = (real)0.5;
    for (ptrdiff_t i = 0; i < n; i++) {
        real t = unit_from_32(reversed[i] * generator + shift), near = smaller(t, 1 - t);
        real u = larger(near - sine_of_turn(quarter - fabs(near - quarter)), least);
        real sine = sine_of_turn(half * near);
        out[i] = t < half ? u : 1 - u;
        slope[i] = larger(slope[i] * (sine * sine * (real)EIGHT_PI_SQUARED), (real)1e-10);
    }
}
