/* The functions of elementary.h in single precision, each good to a few units in the last place. */
#pragma once

#include "elementary.h"

INLINE uint32_t single_to_bits(float x) { uint32_t b; memcpy(&b, &x, 4); return b; }
INLINE float single_from_bits(uint32_t b) { float x; memcpy(&x, &b, 4); return x; }

INLINE float single_unit_from_32(uint32_t bits) {
    return single_from_bits((bits >> 9) | 0x3f800000u) - (1.0f - 0x1p-24f);
}
INLINE float single_unit_from_64(uint64_t bits) {
    return single_unit_from_32((uint32_t)(bits >> 32));
}

INLINE float single_larger(float a, float b) { return a > b ? a : b; }
INLINE float single_smaller(float a, float b) { return a < b ? a : b; }

/* Most of these polynomials are short enough for the plain rule. */
INLINE float single_horner(const double *c, int n, float x) {
    float sum = (float)c[n - 1];
    UNROLLED
    for (int k = n - 2; k >= 0; k--) sum = sum * x + (float)c[k];
    return sum;
}
#define SINGLE_POLYNOMIAL(c, x) single_horner(c, (int)(sizeof(c) / sizeof(double)), x)

/* 2^(a b), for |a b| < 126. */
INLINE float single_power(float a, float b) {
    const float rounder = 12582912.0f + 127.0f; /* leaves the biased exponent in the low bits */
    float rounded = a * b + rounder, r = a * b - (rounded - rounder);
    float power = single_from_bits(single_to_bits(rounded) << 23);
    return (1.0f + r * SINGLE_POLYNOMIAL(SINGLE_EXP2, r)) * power;
}

/* exp(x) for x <= 0, with a floor of 1e-13 that stands for zero. The bits of such an x grow as it
 * falls, and compilers keep a clamp on them to one instruction. */
INLINE float single_decay(float x) {
    const uint32_t bits = single_to_bits(x), most = single_to_bits(-30.0f);
    return single_power(single_from_bits(bits < most ? bits : most), (float)LOG2_E);
}

/* Under 1e-13 it is 0, which keeps products clear of slow subnormal numbers. */
INLINE float single_clamped_exp(float x) {
    float power = single_power(single_smaller(single_larger(x, -30.0f), 40.0f), (float)LOG2_E);
    return x > -30.0f ? power : 0.0f;
}

/* The excess is below what single precision is trusted with, and is ignored. */
INLINE float single_fast_log(float x, float excess) {
    const uint32_t root_half = 0x3f3504f3u;
    uint32_t shifted = single_to_bits(x) - root_half;
    float k = (float)((int32_t)shifted >> 23);
    float m = single_from_bits((shifted & 0x007fffffu) + root_half) - 1.0f;
    (void)excess;
    return k * (float)(LN2_HIGH + LN2_LOW) + m * SINGLE_POLYNOMIAL(SINGLE_LOG, m);
}

INLINE float single_sine_of_turn(float v) { return v * SINGLE_POLYNOMIAL(SINGLE_SINE, v * v); }

/* It stays at 7e-31 beyond 11.5. */
INLINE float single_upper_tail(float t) {
    t = single_smaller(t, 11.5f);
    float scaled = SINGLE_POLYNOMIAL(SINGLE_TAIL_TOP, t) / SINGLE_POLYNOMIAL(SINGLE_TAIL_BOTTOM, t);
    return single_power(t * t, (float)(-0.5 * LOG2_E)) * scaled;
}

INLINE float single_quantile_factor(float log_product) {
    float s = sqrtf((float)(QUANTILE_SHIFT * QUANTILE_SHIFT) - log_product) - (float)QUANTILE_SHIFT;
    return SINGLE_POLYNOMIAL(QUANTILE_TOP, s) / SINGLE_POLYNOMIAL(QUANTILE_BOTTOM, s);
}

INLINE float single_central_factor(float log_product) {
    return SINGLE_POLYNOMIAL(SINGLE_CENTRAL_TOP, -log_product)
           / SINGLE_POLYNOMIAL(SINGLE_CENTRAL_BOTTOM, -log_product);
}
