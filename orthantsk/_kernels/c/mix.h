/* Counter-based randomness: a value depends on a key and an index, never on the order of calls. */
#pragma once

#include <stdint.h>

/* The index-th output of the SplitMix64 generator seeded with key. It serves as a new key too. */
static inline uint64_t derive(uint64_t key, uint64_t index) {
    uint64_t z = key + (index + 1) * 0x9e3779b97f4a7c15ULL;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
    return z ^ (z >> 31);
}

static inline uint32_t reverse_bits(uint32_t x) {
    x = ((x >> 1) & 0x55555555u) | ((x & 0x55555555u) << 1);
    x = ((x >> 2) & 0x33333333u) | ((x & 0x33333333u) << 2);
    x = ((x >> 4) & 0x0f0f0f0fu) | ((x & 0x0f0f0f0fu) << 4);
#if defined(__GNUC__) && defined(__AVX2__)
    return __builtin_bswap32(x);
#else
    /* Masked swaps, in a form that compilers do not turn into a scalar byte swap. */
    uint32_t t = (x ^ (x >> 8)) & 0x00ff00ffu;
    x ^= t | (t << 8);
    return (x >> 16) | (x << 16);
#endif
}
