/* Uniforms strictly inside (0, 1), for one coordinate of many particles. */

static void random_points(uint64_t key, uint64_t first, double *restrict out, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        uint64_t bits = derive(key, first + (uint64_t)i);
        out[i] = from_bits((bits >> 12) | 0x3ff0000000000000ULL) - (1.0 - 0x1p-53);
    }
}

INLINE uint32_t reverse_bits(uint32_t x) {
    x = ((x >> 1) & 0x55555555u) | ((x & 0x55555555u) << 1);
    x = ((x >> 2) & 0x33333333u) | ((x & 0x33333333u) << 2);
    x = ((x >> 4) & 0x0f0f0f0fu) | ((x & 0x0f0f0f0fu) << 4);
    /* Masked swaps, in a form that compilers do not turn into a scalar byte swap. */
    uint32_t t = (x ^ (x >> 8)) & 0x00ff00ffu;
    x ^= t | (t << 8);
    return (x >> 16) | (x << 16);
}

/* Sobol points first, first + 1, ... from bit-reversed direction numbers.
 *
 * Sums and products carry only towards higher bits, so on a reversed point they flip each digit
 * according to the digits before it: a nested (Owen) scramble. Its errors are much closer to
 * normal than those of a linear scramble, which the confidence intervals rely on. */
static void sobol_points(const uint32_t *directions, uint64_t key, uint32_t first,
                         double *restrict out, ptrdiff_t n) {
    enum { LOW_BITS = 7, RUN = 1 << LOW_BITS };
    uint32_t pattern[RUN];
    uint64_t one = derive(key, 0), two = derive(key, 1);
    uint32_t shift = (uint32_t)one, odd = (uint32_t)(one >> 32) | 1u;
    uint32_t last_shift = (uint32_t)two, even = (uint32_t)(two >> 32) & ~1u;
    pattern[0] = 0;
    UNROLLED
    for (int bit = 0; bit < LOW_BITS; bit++)
        for (int i = 0; i < 1 << bit; i++) pattern[(1 << bit) + i] = pattern[i] ^ directions[bit];
    while (n > 0) {
        uint32_t base = 0;
        for (uint32_t rest = first >> LOW_BITS, bit = LOW_BITS; rest; rest >>= 1, bit++)
            base ^= rest & 1 ? directions[bit] : 0;
        ptrdiff_t from = first % RUN, count = RUN - from < n ? RUN - from : n;
        for (ptrdiff_t i = 0; i < count; i++) {
            uint32_t x = ((pattern[from + i] ^ base) + shift) * odd;
            x ^= x * even;
            x += last_shift;
            x ^= x * 0x9e3779b6u;
            x ^= x * 0x85ebca6au;
            out[i] = (int32_t)reverse_bits(x) * 0x1p-32 + (0.5 + 0x1p-33);
        }
        out += count, n -= count, first += (uint32_t)count;
    }
}
