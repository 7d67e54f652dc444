/* Which instruction sets an x86 processor has. */
#pragma once

#ifndef _MSC_VER
static inline int has_avx2(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

static inline int has_avx512(void) {
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")
           && __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
}
#else
/* Under clang-cl that builtin needs a library which Microsoft's linker is not given. */
#include <cpuid.h>

static inline int has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

/* The processor must have these features, and the system must save their registers. */
static inline int supports(unsigned features, unsigned registers) {
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 0;
    __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if (!has_all(a, registers)) return 0;
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && has_all(b, features);
}

#define AVX_REGISTERS 0x06
#define AVX512_REGISTERS 0xe6

static inline int has_avx2(void) { return supports(bit_AVX2, AVX_REGISTERS); }

static inline int has_avx512(void) {
    return supports(bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW, AVX512_REGISTERS);
}
#endif
