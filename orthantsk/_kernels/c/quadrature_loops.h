/* The inner loops of the deterministic integrals. */

/* The sum of weight exp(least - a / x^2 - b x^2) / cosh(y), at y = log x = start + length node. */
static double plackett_sum(const double *restrict node, const double *restrict weight, double start,
                           double length, double a, double b, double least) {
    double sum = 0.0;
#pragma omp simd reduction(+ : sum)
    for (int i = 0; i < PANEL_NODES; i++) {
        double x = fast_exp(start + length * node[i]), square = x * x;
        double inverse = 1.0 / (square * (1.0 + square));
        double energy = a * inverse * (1.0 + square) + b * square;
        sum += weight[i] * clamped_exp(least - energy) * (2.0 * x * square * inverse);
    }
    return sum;
}

/* Sets row to exp(-((x - centre) inverse)^2 / 2), and returns its product with `values`. */
static double gaussian_row(const double *restrict x, const double *restrict values, double centre,
                           double inverse, double *restrict row, ptrdiff_t n) {
    double sum = 0.0;
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t i = 0; i < n; i++) {
        double z = (x[i] - centre) * inverse;
        row[i] = clamped_exp(-0.5 * z * z);
        sum += row[i] * values[i];
    }
    return sum;
}
