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
