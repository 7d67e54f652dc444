/* One step of the sequential pass over all particles, and its derivative. */

INLINE void combine_few(const double *coef, const double *const *terms, int n_terms,
                        const double *base, double *out, ptrdiff_t n) {
    double c[4];
    const double *t[4];
    for (int j = 0; j < n_terms; j++) c[j] = coef[j], t[j] = terms[j];
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double sum = base[i] + c[0] * t[0][i];
        if (n_terms > 1) sum += c[1] * t[1][i];
        if (n_terms > 2) sum += c[2] * t[2][i];
        if (n_terms > 3) sum += c[3] * t[3][i];
        out[i] = sum;
    }
}

/* out = base + sum of coef[j] terms[j]. base may be out, or NULL for zero. */
static void combine(const double *coef, const double *const *terms, ptrdiff_t n_terms,
                    const double *base, double *out, ptrdiff_t n) {
    if (!base) base = memset(out, 0, n * sizeof(double));
    if (!n_terms && base != out) memcpy(out, base, n * sizeof(double));
    for (; n_terms > 0; n_terms -= 4, coef += 4, terms += 4, base = out) {
        if (n_terms == 1) combine_few(coef, terms, 1, base, out, n);
        else if (n_terms == 2) combine_few(coef, terms, 2, base, out, n);
        else if (n_terms == 3) combine_few(coef, terms, 3, base, out, n);
        else combine_few(coef, terms, 4, base, out, n);
    }
}

/* Draws zeta from N(0, 1) divided by the rows' sites and truncated to the rows' limits, and
 * updates the weights. The first row has a positive gain. Without uniforms nothing is drawn. */
static void step(const Row *rows, ptrdiff_t n_rows, const double *partial, ptrdiff_t stride,
                 const double *scale, const double *uniform, double *zeta, double *log_mass,
                 double *log_weight, ptrdiff_t n) {
    double low[CHUNK], high[CHUNK], width[CHUNK], centre[CHUNK], gained[CHUNK], precision = 1.0;
    for (ptrdiff_t j = 0; j < n_rows; j++) precision -= rows[j].tau * rows[j].gain * rows[j].gain;
    const double root = sqrt(precision), variance = 1.0 / precision, spread = 1.0 / root;
    const double log_spread = log(spread);

    for (ptrdiff_t at = 0; at < n; at += CHUNK) {
        const ptrdiff_t size = chunk_size(at, n);
        const double *restrict r = scale + at;
        for (ptrdiff_t j = 0; j < n_rows; j++) {
            const Row row = rows[j];
            const double *restrict u = partial + j * stride + at;
            const double inverse = 1.0 / row.gain;
            const double from = (row.gain > 0.0 ? row.lower : row.upper) - row.mean[1];
            const double to = (row.gain > 0.0 ? row.upper : row.lower) - row.mean[1];
            if (j == 0) {
                for (ptrdiff_t i = 0; i < size; i++) {
                    double beta = row.beta[0] + row.beta[1] * r[i], shift = u[i] + row.mean[0];
                    low[i] = (from * r[i] - shift) * inverse;
                    high[i] = (to * r[i] - shift) * inverse;
                    width[i] = row.width * inverse * r[i];
                    centre[i] = row.gain * (row.tau * u[i] - beta);
                    gained[i] = u[i] * (0.5 * row.tau * u[i] - beta);
                }
                continue;
            }
            for (ptrdiff_t i = 0; i < size; i++) {
                double beta = row.beta[0] + row.beta[1] * r[i], shift = u[i] + row.mean[0];
                double a = (from * r[i] - shift) * inverse, b = (to * r[i] - shift) * inverse;
                int binds = (a > low[i]) | (b < high[i]);
                low[i] = larger(a, low[i]);
                high[i] = smaller(b, high[i]);
                width[i] = binds ? high[i] - low[i] : width[i];
                centre[i] += row.gain * (row.tau * u[i] - beta);
                gained[i] += u[i] * (0.5 * row.tau * u[i] - beta);
            }
        }
        for (ptrdiff_t i = 0; i < size; i++) {
            double mean = centre[i] * variance;
            gained[i] += 0.5 * mean * centre[i] + log_spread;
            centre[i] = mean;
            low[i] = (low[i] - mean) * root;
            high[i] = (high[i] - mean) * root;
            width[i] *= root;
        }
        double *restrict z = zeta + at, *restrict mass = log_mass + at;
        double *restrict weight = log_weight + at;
        truncate_chunk(low, high, width, uniform ? uniform + at : NULL, mass, z, size);
        for (ptrdiff_t i = 0; i < size; i++) weight[i] += mass[i] + gained[i];
        if (uniform) /* a particle with no weight left is parked, so that it cannot overflow */
            for (ptrdiff_t i = 0; i < size; i++)
                z[i] = weight[i] > -INFINITY ? centre[i] + z[i] * spread : 0.0;
    }
}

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
    const double precision = 1.0 - row.tau * row.gain * row.gain, variance = 1.0 / precision;
    const double root = sqrt(precision), spread = 1.0 / root, inverse = 1.0 / row.gain;
    double upper = 0.0, gain = 0.0, mean0 = 0.0, mean1 = 0.0, beta0 = 0.0, beta1 = 0.0;
#pragma omp simd reduction(+ : upper, gain, mean0, mean1, beta0, beta1)
    for (ptrdiff_t i = 0; i < n; i++) {
        double u = partial[i], tilt = row.tau * u - (row.beta[0] + row.beta[1] * r[i]);
        double centre = row.gain * tilt * variance, x = (zeta[i] - centre) * root;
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
        double beta_bar = -linear_bar * row.gain - w[i] * u;
        gain += linear_bar * tilt - 2.0 * row.tau * row.gain * precision_bar
                - (stretch + slide * centre * root) * inverse;
        upper += high_bar * root * inverse * r[i];
        mean0 -= limit_bar, mean1 -= limit_bar * r[i];
        beta0 += beta_bar, beta1 += beta_bar * r[i];
        partial[i] = linear_bar * row.gain * row.tau + w[i] * tilt - limit_bar;
    }
    *adjoint = (RowAdjoint){upper, gain, {mean0, mean1}, {beta0, beta1}};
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
