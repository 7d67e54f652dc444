/* Reductions of log weights. */

/* Lane by lane, because not every compiler vectorises a floating-point maximum. */
INLINE real largest(const real *restrict x, ptrdiff_t n) {
    enum { LANES = 32 };
    real top = -INFINITY;
    ptrdiff_t at = 0;
    if (n >= 2 * LANES) {
        real lane[LANES];
        for (int i = 0; i < LANES; i++) lane[i] = -INFINITY;
        for (; at + LANES <= n; at += LANES)
#pragma omp simd
            for (int i = 0; i < LANES; i++) lane[i] = larger(x[at + i], lane[i]);
        for (int i = 0; i < 8; i++)
            top = larger(larger(larger(lane[i], lane[i + 8]), larger(lane[i + 16], lane[i + 24])),
                         top);
    }
    for (; at < n; at++) top = larger(x[at], top);
    return top;
}

/* Subtracts the largest log weight from all, and returns it. Small numbers keep more digits. */
static double recentre(void *log_weight, ptrdiff_t n) {
    real *restrict x = log_weight, top = largest(x, n);
    if (top == -INFINITY) return 0.0;
    for (ptrdiff_t i = 0; i < n; i++) x[i] -= top;
    return top;
}

/* Each particle counts for its `jacobian`, or for 1 if that is NULL. */
static Weights weigh(const void *log_weight, const void *jacobian, ptrdiff_t n) {
    const real *restrict x = log_weight, *restrict slope = jacobian;
    real top = largest(x, n), count = 0, sum = 0, squares = 0;
    if (top == -INFINITY) return (Weights){-INFINITY, (double)n, 0.0, 0.0};
    if (jacobian) {
#pragma omp simd reduction(+ : count, sum, squares)
        for (ptrdiff_t i = 0; i < n; i++) {
            real w = decay(x[i] - top);
            count += slope[i], sum += slope[i] * w, squares += slope[i] * w * w;
        }
        return (Weights){top, count, sum, squares};
    }
#pragma omp simd reduction(+ : sum, squares)
    for (ptrdiff_t i = 0; i < n; i++) {
        real w = decay(x[i] - top);
        sum += w, squares += w * w;
    }
    return (Weights){top, (double)n, sum, squares};
}

/* Adds to each log weight a table's value at the particle's position among its knots. */
static void look_ahead(const double *table, ptrdiff_t n_knots, const void *position,
                       const void *log_weight, void *judged, ptrdiff_t n) {
    const real *restrict at = position, *restrict x = log_weight;
    real *restrict out = judged, values[MAX_KNOTS + 1];
    double top = table[0];
    for (ptrdiff_t k = 1; k < n_knots; k++) top = table[k] > top ? table[k] : top;
    for (ptrdiff_t k = 0; k < n_knots; k++) values[k] = larger((real)(table[k] - top), -ESCAPED);
    values[n_knots] = values[n_knots - 1];
    for (ptrdiff_t i = 0; i < n; i++) {
        int32_t cell = (int32_t)at[i];
        out[i] = x[i] + values[cell] + (at[i] - (real)cell) * (values[cell + 1] - values[cell]);
    }
}
