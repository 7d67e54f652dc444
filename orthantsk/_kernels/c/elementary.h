/* Branch-free exp, log, normal tail and normal quantile, which the compiler can vectorise. */
#pragma once

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "coefficients.h"

#if defined(__GNUC__) || defined(__clang__)
#define INLINE static inline __attribute__((always_inline))
#define ALIGNED __attribute__((aligned(64)))
#else
#define INLINE static __forceinline
#define ALIGNED __declspec(align(64))
#endif

/* A loop around an inner one vectorises only if the inner one is unrolled first. A loop of
 * a few turns is better ROLLED, since unrolling it adds branches that are hard to predict. */
#if defined(__clang__)
#define UNROLLED _Pragma("clang loop unroll(full)")
#define ROLLED _Pragma("clang loop unroll(disable)")
#elif defined(__GNUC__)
#define UNROLLED _Pragma("GCC unroll 16")
#define ROLLED _Pragma("GCC unroll 1")
#else
#define UNROLLED
#define ROLLED
#endif

#define INVERSE_SQRT_2PI 0.3989422804014327
#define LOG_SQRT_2PI 0.9189385332046728
#define EIGHT_PI_SQUARED 78.95683520871486
#define LOG2_E 1.4426950408889634
#define LN2_HIGH 6.93147180369123816490e-01 /* 32 bits, so its multiples are exact */
#define LN2_LOW 1.90821492927058770002e-10
#define ROUNDER 6755399441055744.0 /* adding 1.5 * 2^52 leaves an integer in the low bits */

INLINE uint64_t to_bits(double x) { uint64_t b; memcpy(&b, &x, 8); return b; }
INLINE double from_bits(uint64_t b) { double x; memcpy(&x, &b, 8); return x; }

/* Strictly inside (0, 1), from the leading bits. One minus it is exact. */
INLINE double unit_from_32(uint32_t bits) {
    return (int32_t)(bits ^ 0x80000000u) * 0x1p-32 + (0.5 + 0x1p-33);
}
INLINE double unit_from_64(uint64_t bits) {
    return from_bits((bits >> 12) | 0x3ff0000000000000ULL) - (1.0 - 0x1p-53);
}

/* Unlike fmax and fmin these are one instruction. They return b if either is NaN. */
INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

/* Horner's rule on even and odd terms apart, which halves the chain of dependencies. */
INLINE double horner(const double *c, int n, double x) {
    double square = x * x, top = c[n - 1], next = c[n - 2];
    UNROLLED
    for (int k = n - 3; k >= 0; k -= 2) {
        top = top * square + c[k];
        if (k > 0) next = next * square + c[k - 1];
    }
    return n % 2 ? next * x + top : top * x + next;
}
#define POLYNOMIAL(c, x) horner(c, (int)(sizeof(c) / sizeof(double)), x)

INLINE double power_of_two(double rounded) { return from_bits((to_bits(rounded) + 1023) << 52); }

/* For |x| < 708. */
INLINE double fast_exp(double x) {
    double rounded = x * LOG2_E + ROUNDER, k = rounded - ROUNDER;
    double r = (x - k * LN2_HIGH) - k * LN2_LOW;
    return (1.0 + r * POLYNOMIAL(EXP, r)) * power_of_two(rounded);
}

/* The floor of 1e-130 stands for zero, and keeps products clear of slow subnormal numbers. */
INLINE double clamped_exp(double x) { return fast_exp(smaller(larger(x, -300.0), 600.0)); }

/* The same for x <= 0. */
INLINE double decay(double x) { return fast_exp(larger(x, -300.0)); }

/* log(x + excess), for a positive normal number x and the rounding error of x if it is near 1. */
INLINE double fast_log(double x, double excess) {
    const uint64_t root_half = 0x3fe6a09e667f3bcdULL, one = 0x3ff0000000000000ULL;
    uint64_t shifted = to_bits(x) + (one - root_half);
    double k = from_bits((shifted >> 52) | 0x4330000000000000ULL) - (4503599627370496.0 + 1023.0);
    double m = from_bits((shifted & 0x000fffffffffffffULL) + root_half);
    double s = ((m - 1.0) + excess) / (m + 1.0);
    return k * (LN2_HIGH + LN2_LOW) + s * POLYNOMIAL(ATANH, s * s);
}

/* sin(2 pi v) / (2 pi), for |v| <= 1/4. */
INLINE double sine_of_turn(double v) { return v * POLYNOMIAL(SINE, v * v); }

/* P(Z > t) exp(t^2 / 2), for 0 <= t <= 38. */
INLINE double scaled_tail(double t) {
    return POLYNOMIAL(TAIL_TOP, t) / POLYNOMIAL(TAIL_BOTTOM, t);
}

/* P(Z > t) for t >= 0. It stays at 1e-268 beyond 35: products with it are never subnormal. */
INLINE double upper_tail(double t) {
    t = smaller(t, 35.0);
    return fast_exp(-0.5 * t * t) * scaled_tail(t);
}

/* The normal quantile of p is (2p - 1) quantile_factor(log(4p(1 - p))). */
INLINE double quantile_factor(double log_product) {
    double s = sqrt(QUANTILE_SHIFT * QUANTILE_SHIFT - log_product) - QUANTILE_SHIFT;
    return POLYNOMIAL(QUANTILE_TOP, s) / POLYNOMIAL(QUANTILE_BOTTOM, s);
}

/* A cheaper quantile_factor for 4p(1 - p) > CENTRAL_LIMIT, where nearly all draws fall. */
#define CENTRAL_LIMIT 1e-5
INLINE double central_factor(double log_product) {
    return POLYNOMIAL(CENTRAL_TOP, -log_product) / POLYNOMIAL(CENTRAL_BOTTOM, -log_product);
}
