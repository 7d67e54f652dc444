/* The derivative of one step of the sequential pass. */

/* Sensitivities of the weighted log mass and of the quantile x to one end of the interval. */
INLINE double end_adjoint(double end, double x, double log_mass, double mass_adjoint,
                          double quantile_adjoint) {
    double square = -0.5 * end * end;
    double edge = mass_adjoint * clamped_exp(square - log_mass - LOG_SQRT_2PI);
    return edge + quantile_adjoint * clamped_exp(square + 0.5 * x * x);
}

INLINE void reverse_sides(const Row *given, const Tape *tape, const double *restrict zeta_adjoint,
                          double *restrict partial, RowAdjoint *adjoint, int has_low, int has_high,
                          ptrdiff_t n) {
    const Row row = *given;
    const double *restrict r = tape->scale, *restrict w = tape->weight, *restrict v = tape->uniform;
    const double *restrict log_mass = tape->log_mass, *restrict zeta = tape->zeta;
    const double precision = 1.0 - row.tau * row.cond_sd * row.cond_sd, variance = 1.0 / precision;
    const double root = sqrt(precision), spread = 1.0 / root, inverse = 1.0 / row.cond_sd;
    double upper = 0.0, cond_sd = 0.0, tau = 0.0;
    double mean0 = 0.0, mean1 = 0.0, beta0 = 0.0, beta1 = 0.0;
#pragma omp simd reduction(+ : upper, cond_sd, tau, mean0, mean1, beta0, beta1)
    for (ptrdiff_t i = 0; i < n; i++) {
        double u = partial[i], tilt = row.tau * u - (row.beta[0] + row.beta[1] * r[i]);
        double centre = row.cond_sd * tilt * variance, x = (zeta[i] - centre) * root;
        double x_bar = zeta_adjoint[i] * spread, shift = u + row.mean[0];
        double low = 0.0, high = 0.0, low_bar = 0.0, high_bar = 0.0;
        if (has_low) {
            low = (((row.lower - row.mean[1]) * r[i] - shift) * inverse - centre) * root;
            low_bar = end_adjoint(low, x, log_mass[i], -w[i], x_bar * (1.0 - v[i]));
        }
        if (has_high) {
            high = (((row.upper - row.mean[1]) * r[i] - shift) * inverse - centre) * root;
            high_bar = end_adjoint(high, x, log_mass[i], w[i], x_bar * v[i]);
        }
        double slide = low_bar + high_bar, stretch = low_bar * low + high_bar * high;
        if (has_low && has_high) { /* the two ends cancel on a narrow interval: use the limit */
            double width = row.width * inverse * r[i] * root;
            int narrow = width * larger(fabs(low), 1.0) < 1e-5;
            slide = narrow ? x_bar - 0.5 * w[i] * (low + high) : slide;
            stretch = narrow ? slide * low + high_bar * width : stretch;
        }
        double centre_bar = zeta_adjoint[i] - slide * root, limit_bar = slide * root * inverse;
        double linear_bar = centre_bar * variance + w[i] * centre;
        double precision_bar = 0.5 * (stretch - x_bar * x - w[i]) * variance
                               - centre * (centre_bar * variance + 0.5 * w[i] * centre);
        double beta_bar = -linear_bar * row.cond_sd - w[i] * u;
        cond_sd += linear_bar * tilt - 2.0 * row.tau * row.cond_sd * precision_bar
                - (stretch + slide * centre * root) * inverse;
        tau += u * (linear_bar * row.cond_sd + 0.5 * w[i] * u)
            - row.cond_sd * row.cond_sd * precision_bar;
        upper += high_bar * root * inverse * r[i];
        mean0 -= limit_bar, mean1 -= limit_bar * r[i];
        beta0 += beta_bar, beta1 += beta_bar * r[i];
        partial[i] = linear_bar * row.cond_sd * row.tau + w[i] * tilt - limit_bar;
    }
    *adjoint = (RowAdjoint){upper, cond_sd, tau, {mean0, mean1}, {beta0, beta1}};
}

/* The reverse of `step` with one row. Overwrites `partial` with its adjoint. */
static void reverse_step(const Row *row, const Tape *tape, const double *zeta_adjoint,
                         double *partial, RowAdjoint *adjoint, ptrdiff_t n) {
    int has_low = row->lower > -INFINITY, has_high = row->upper < INFINITY;
    if (has_low && has_high) reverse_sides(row, tape, zeta_adjoint, partial, adjoint, 1, 1, n);
    else if (has_low) reverse_sides(row, tape, zeta_adjoint, partial, adjoint, 1, 0, n);
    else if (has_high) reverse_sides(row, tape, zeta_adjoint, partial, adjoint, 0, 1, n);
    else reverse_sides(row, tape, zeta_adjoint, partial, adjoint, 0, 0, n);
}
