/* The loops of the pass in double precision, and those of its parts that other kernels use. */
#define CHUNK 128 /* the scratch arrays of one chunk stay in the first-level cache */
#define chunk_size(at, n) ((n) - (at) < CHUNK ? (n) - (at) : CHUNK)

static void solve_extremes(const double *low, const double *high, const double *width,
                           const double *uniform, double *log_mass, double *quantile, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++)
        log_mass[i] = extreme_interval(low[i], high[i], width[i], uniform ? uniform + i : NULL,
                                       uniform ? quantile + i : NULL);
}

#define real double
#define flag int64_t /* as wide as a real, so that counting vectorises */
#define LEAST_MASS 1e-280
#define LEAST_PRODUCT 1e-222
#define WIDE INFINITY /* deviations: see all_wide */
#define NEGLIGIBLE 0.0
#define ESCAPED 1e100
#define HOPELESS INFINITY /* deviations: an interval this far out counts as empty */
#define CANCELLING_WIDTH 1e-5 /* below it, a limit is closer than the difference of the two ends */
#define SOLVE_EXTREMES solve_extremes
#define IS_EXTREME(near, width) \
    ((int)((near) > FAR_TAIL) | !((width) * larger(near, 1) >= (real)NARROW))
#include "pass_loops.h"

/* At most CHUNK intervals, of which any side may be infinite. */
static void truncate_chunk(const double *restrict low, const double *restrict high,
                           const double *restrict width, const double *restrict uniform,
                           double *restrict log_mass, double *restrict quantile, ptrdiff_t n) {
    int64_t n_low = 0, n_high = 0, n_extreme = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        n_low += low[i] > -35.0 ? 1 : 0;
        n_high += high[i] < 35.0 ? 1 : 0;
        n_extreme += IS_EXTREME(larger(low[i], -high[i]), width[i]) ? 1 : 0;
    }
    if (n_extreme == n) mend_extremes(low, high, width, uniform, log_mass, quantile, n);
    else truncate_sides(n_low + n_extreme ? low : NULL, n_high + n_extreme ? high : NULL, width,
                        uniform, log_mass, quantile, n);
}

static void truncate_all(const double *low, const double *high, const double *width,
                         const double *uniform, double *log_mass, double *quantile, ptrdiff_t n) {
    for (ptrdiff_t at = 0; at < n; at += CHUNK)
        truncate_chunk(low + at, high + at, width + at, uniform ? uniform + at : NULL,
                       log_mass ? log_mass + at : NULL, uniform ? quantile + at : NULL,
                       chunk_size(at, n));
}

/* Sets weights that sum to 1, or are all zero, and returns the log of the original sum. */
static double normalise(const double *restrict log_weight, double *restrict weight, ptrdiff_t n) {
    double top = largest(log_weight, n), sum = 0.0;
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t i = 0; i < n; i++) {
        double gap = log_weight[i] - top, w = clamped_exp(gap);
        weight[i] = gap > -300.0 ? w : 0.0;
        sum += weight[i];
    }
    if (sum == 0.0) return -INFINITY;
    double inverse = 1.0 / sum;
    for (ptrdiff_t i = 0; i < n; i++) weight[i] *= inverse;
    return top + log(sum);
}
