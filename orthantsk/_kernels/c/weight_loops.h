/* Reductions of log weights. */

/* Lane by lane, because not every compiler vectorises a floating-point maximum. */
INLINE double largest(const double *restrict x, ptrdiff_t n) {
    enum { LANES = 32 };
    double top = -INFINITY;
    ptrdiff_t at = 0;
    if (n >= 2 * LANES) {
        double lane[LANES];
        for (int i = 0; i < LANES; i++) lane[i] = -INFINITY;
        for (; at + LANES <= n; at += LANES)
#pragma omp simd
            for (int i = 0; i < LANES; i++) lane[i] = larger(x[at + i], lane[i]);
        for (int i = 0; i < 8; i++)
            top = larger(larger(larger(lane[i], lane[i + 8]), larger(lane[i + 16], lane[i + 24])), top);
    }
    for (; at < n; at++) top = larger(x[at], top);
    return top;
}

static double effective_size(const double *restrict log_weight, ptrdiff_t n) {
    double top = largest(log_weight, n), sum = 0.0, squares = 0.0;
    if (top == -INFINITY) return 0.0;
#pragma omp simd reduction(+ : sum, squares)
    for (ptrdiff_t i = 0; i < n; i++) {
        double w = rough_exp(log_weight[i] - top);
        sum += w, squares += w * w;
    }
    return smaller(sum * sum / squares, (double)n);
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
