/* Plain operations on arrays of doubles, for the kernels that prepare a pass or integrate. */

/* Never above exp(700), and 0 below exp(-700). `out` may be `x`. */
static void exponentials(const double *x, double *out, ptrdiff_t n) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] = x[i] > -700.0 ? fast_exp(smaller(larger(x[i], -700.0), 700.0)) : 0.0;
}

/* log(1 + x), for x > -1, in place. */
static void logs_of_one_plus(double *restrict x, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double sum = larger(1.0 + x[i], 1e-300);
        x[i] = fast_log(sum, fabs(x[i]) < 0.25 ? x[i] - (sum - 1.0) : 0.0);
    }
}

/* For each column of a square block, the sum over its rows of weight times the entry squared. */
static void weighted_squares(const double *restrict block, ptrdiff_t stride,
                             const double *restrict weight, double *restrict sums, ptrdiff_t n) {
    for (ptrdiff_t j = 0; j < n; j++) sums[j] = 0.0;
    for (ptrdiff_t i = 0; i < n; i++, block += stride)
        for (ptrdiff_t j = 0; j < n; j++) sums[j] += weight[i] * block[j] * block[j];
}
