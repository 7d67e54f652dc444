/* Masses and quantiles in single precision, for AVX-512 alone.
 *
 * One of its permutations looks up 16 values in a table of 32. So each function here is a short
 * polynomial on 32 pieces, with no division or root. Other processors take truncate_loops.h. */
#include "pieces.h"

typedef __m512 Lanes;
enum { N_LANES = 16, TO_NEAREST = 8, DOWNWARDS = 9 };
#define ALL(x) _mm512_set1_ps(x)
#define LAST_TAIL 10.24f /* the pieces of the tail end here, and start at FIRST_TAIL */
#define FIRST_TAIL -5.74f

INLINE Lanes look_up(const float *table, __m512i piece) {
    return _mm512_permutex2var_ps(_mm512_load_ps(table), piece, _mm512_load_ps(table + N_LANES));
}

/* The five lowest bits of `piece` choose the polynomial. */
INLINE Lanes piecewise(const float (*table)[32], int n_terms, __m512i piece, Lanes x) {
    Lanes sum = look_up(table[n_terms - 1], piece);
    UNROLLED
    for (int k = n_terms - 2; k >= 0; k--) sum = _mm512_fmadd_ps(sum, x, look_up(table[k], piece));
    return sum;
}
#define PIECEWISE(table, piece, x) piecewise(table, sizeof(table) / sizeof(table[0]), piece, x)

/* log P(Z > t). */
INLINE Lanes lanes_log_tail(Lanes t) {
    t = _mm512_min_ps(_mm512_max_ps(t, ALL(FIRST_TAIL)), ALL(LAST_TAIL));
    __m512i halves = _mm512_castps_si512(t + ALL(0x1.8p22f)); /* its last place is worth 1/2 */
    return PIECEWISE(LOG_TAIL_PIECES, halves, _mm512_reduce_ps(t, 1 << 4 | TO_NEAREST));
}

/* The inverse of lanes_log_tail. The pieces are the powers of two. */
INLINE Lanes lanes_tail_point(Lanes log_tail) {
    log_tail = _mm512_min_ps(log_tail, ALL(-0x1p-25f));
    __m512i exponent = _mm512_srli_epi32(_mm512_castps_si512(log_tail), 23);
    Lanes mantissa = _mm512_getmant_ps(log_tail, _MM_MANT_NORM_1_2, _MM_MANT_SIGN_zero);
    return PIECEWISE(TAIL_POINT_PIECES, exponent, mantissa - ALL(1.5f));
}

INLINE Lanes lanes_log(Lanes x) {
    Lanes mantissa = _mm512_getmant_ps(x, _MM_MANT_NORM_1_2, _MM_MANT_SIGN_zero);
    __m512i leading = _mm512_srli_epi32(_mm512_castps_si512(x), 18);
    Lanes rest = PIECEWISE(LOG_PIECES, leading, _mm512_reduce_ps(mantissa, 5 << 4 | DOWNWARDS));
    return _mm512_fmadd_ps(_mm512_getexp_ps(x), ALL((float)(LN2_HIGH + LN2_LOW)), rest);
}

INLINE Lanes lanes_exp(Lanes x) {
    Lanes whole = _mm512_fmadd_ps(x, ALL((float)LOG2_E), ALL(0x1.8p23f)) - ALL(0x1.8p23f);
    Lanes r = _mm512_fmsub_ps(x, ALL((float)LOG2_E), whole);
    enum { N_TERMS = sizeof(SINGLE_EXP2) / sizeof(double) };
    Lanes sum = ALL((float)SINGLE_EXP2[N_TERMS - 1]);
    UNROLLED
    for (int k = N_TERMS - 2; k >= 0; k--)
        sum = _mm512_fmadd_ps(sum, r, ALL((float)SINGLE_EXP2[k]));
    return _mm512_scalef_ps(_mm512_fmadd_ps(sum, r, ALL(1.0f)), whole);
}

/* The lanes of a vector that lie within the n numbers that are left. */
INLINE __mmask16 lanes_within(ptrdiff_t n) { return n < N_LANES ? (1u << n) - 1 : 0xffff; }

/* Turns log tails into their points, in place, and negates the lanes of `mirrors`. A loop of its
 * own keeps its table in registers, and is short enough for several vectors to be in flight. */
INLINE void to_tail_points(const __mmask16 *mirrors, float *values, ptrdiff_t n) {
    for (ptrdiff_t at = 0; at < n; at += N_LANES) {
        const __mmask16 live = lanes_within(n - at);
        Lanes draw = lanes_tail_point(_mm512_maskz_loadu_ps(live, values + at));
        draw = _mm512_mask_mov_ps(draw, mirrors[at / N_LANES], -draw);
        _mm512_mask_storeu_ps(values + at, live, draw);
    }
}

/* An upper limit is mirrored into a lower one. Returns whether any limit is too far out. */
INLINE int truncate_one_side(const float *limit, int mirrored, const float *uniform,
                             float *log_mass, float *quantile, ptrdiff_t n) {
    __mmask16 mirrors[CHUNK / N_LANES];
    Lanes furthest = ALL(0.0f);
    for (ptrdiff_t at = 0; at < n; at += N_LANES) {
        const __mmask16 live = lanes_within(n - at);
        Lanes from = _mm512_maskz_loadu_ps(live, limit + at);
        from = mirrored ? -from : from;
        furthest = _mm512_max_ps(from, furthest);
        Lanes inside = lanes_log_tail(from);
        _mm512_mask_storeu_ps(log_mass + at, live, inside);
        if (!uniform) continue;
        Lanes u = _mm512_mask_loadu_ps(ALL(0.5f), live, uniform + at);
        if (!mirrored) u = ALL(1.0f) - u;
        mirrors[at / N_LANES] = mirrored ? 0xffff : 0;
        _mm512_mask_storeu_ps(quantile + at, live, inside + lanes_log(u));
    }
    if (uniform) to_tail_points(mirrors, quantile, n);
    return _mm512_cmp_ps_mask(furthest, ALL(FAR_TAIL), _CMP_GT_OQ) != 0;
}

/* Each interval is mirrored so that its middle is above zero. They are `all_wide`, so only the
 * lower limit then counts. */
INLINE int truncate_nearer_side(const float *low, const float *high, const float *uniform,
                                float *log_mass, float *quantile, ptrdiff_t n) {
    __mmask16 mirrors[CHUNK / N_LANES];
    Lanes furthest = ALL(0.0f);
    for (ptrdiff_t at = 0; at < n; at += N_LANES) {
        const __mmask16 live = lanes_within(n - at);
        Lanes a = _mm512_maskz_loadu_ps(live, low + at), b = _mm512_maskz_loadu_ps(live, high + at);
        Lanes from = _mm512_max_ps(a, -b), inside = lanes_log_tail(from);
        furthest = _mm512_max_ps(from, furthest);
        _mm512_mask_storeu_ps(log_mass + at, live, inside);
        if (!uniform) continue;
        const __mmask16 mirrored = mirrors[at / N_LANES] = _mm512_cmp_ps_mask(a, -b, _CMP_LT_OQ);
        Lanes u = _mm512_mask_loadu_ps(ALL(0.5f), live, uniform + at);
        Lanes share = _mm512_mask_mov_ps(ALL(1.0f) - u, mirrored, u);
        _mm512_mask_storeu_ps(quantile + at, live, inside + lanes_log(share));
    }
    if (uniform) to_tail_points(mirrors, quantile, n);
    return _mm512_cmp_ps_mask(furthest, ALL(FAR_TAIL), _CMP_GT_OQ) != 0;
}

/* Mirrored in the same way, since tails keep their digits above zero. */
INLINE int truncate_both_sides(const float *low, const float *high, const float *width,
                               const float *uniform, float *log_mass, float *quantile,
                               ptrdiff_t n) {
    ALIGNED float beyond[CHUNK], mass[CHUNK];
    __mmask16 mirrors[CHUNK / N_LANES], extreme = 0;
    for (ptrdiff_t at = 0; at < n; at += N_LANES) {
        const __mmask16 live = lanes_within(n - at);
        Lanes a = _mm512_maskz_loadu_ps(live, low + at), b = _mm512_maskz_loadu_ps(live, high + at);
        Lanes from = _mm512_max_ps(a, -b), to = _mm512_max_ps(b, -a);
        Lanes span = _mm512_maskz_loadu_ps(live, width + at) * _mm512_max_ps(from, ALL(1.0f));
        extreme |= _mm512_cmp_ps_mask(from, ALL(FAR_TAIL), _CMP_GT_OQ)
                   | _mm512_mask_cmp_ps_mask(live, span, ALL((float)NARROW), _CMP_NGE_UQ);
        mirrors[at / N_LANES] = _mm512_cmp_ps_mask(a, -b, _CMP_LT_OQ);
        Lanes outer = _mm512_maskz_mov_ps(_mm512_cmp_ps_mask(to, ALL(LAST_TAIL), _CMP_LT_OQ),
                                          lanes_exp(lanes_log_tail(to)));
        _mm512_store_ps(beyond + at, outer);
        _mm512_store_ps(mass + at,
                        _mm512_max_ps(lanes_exp(lanes_log_tail(from)) - outer, ALL(LEAST_MASS)));
    }
    for (ptrdiff_t at = 0; at < n; at += N_LANES) {
        const __mmask16 live = lanes_within(n - at), mirrored = mirrors[at / N_LANES];
        Lanes inside = _mm512_load_ps(mass + at);
        _mm512_mask_storeu_ps(log_mass + at, live, lanes_log(inside));
        if (!uniform) continue;
        Lanes u = _mm512_mask_loadu_ps(ALL(0.5f), live, uniform + at);
        Lanes share = _mm512_mask_mov_ps(ALL(1.0f) - u, mirrored, u);
        Lanes tail = _mm512_fmadd_ps(share, inside, _mm512_load_ps(beyond + at));
        _mm512_mask_storeu_ps(quantile + at, live, lanes_log(tail));
    }
    if (uniform) to_tail_points(mirrors, quantile, n);
    return extreme != 0;
}

/* As truncate_sides, but log_mass must be there. */
static void truncate_piecewise(const float *low, const float *high, const float *width,
                               const float *uniform, float *log_mass, float *quantile,
                               ptrdiff_t n) {
    int extreme = 0;
    if (low && high && all_wide(width, n))
        extreme = truncate_nearer_side(low, high, uniform, log_mass, quantile, n);
    else if (low && high)
        extreme = truncate_both_sides(low, high, width, uniform, log_mass, quantile, n);
    else if (low) extreme = truncate_one_side(low, 0, uniform, log_mass, quantile, n);
    else if (high) extreme = truncate_one_side(high, 1, uniform, log_mass, quantile, n);
    else truncate_sides(NULL, NULL, width, uniform, log_mass, quantile, n);
    if (extreme) mend_extremes(low, high, width, uniform, log_mass, quantile, n);
}
#undef truncate_sides
#define truncate_sides truncate_piecewise
