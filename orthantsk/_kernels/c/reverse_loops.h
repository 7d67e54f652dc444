/* The derivative of one step of the sequential pass, in the precision of `real`. Short loops keep
 * several vectors in flight at once. */

/* Sensitivities of the weighted log mass and of the quantile x to one end of each interval. The
 * side is -1 for the lower end, and 1 for the upper. */
INLINE void end_adjoints(const real *restrict end, real side, const real *restrict x,
                         const real *restrict x_bar, const real *restrict w, const real *restrict v,
                         const real *restrict log_mass, real *restrict out, ptrdiff_t n) {
    const real half = (real)0.5;
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] = clamped_exp(-half * end[i] * end[i] - log_mass[i] - (real)LOG_SQRT_2PI);
    for (ptrdiff_t i = 0; i < n; i++) {
        real ratio = clamped_exp(half * (x[i] * x[i] - end[i] * end[i]));
        out[i] = side * w[i] * out[i] + x_bar[i] * (side > 0 ? v[i] : 1 - v[i]) * ratio;
    }
}

/* For the n particles from number `at` on, which are at most a chunk. */
INLINE void reverse_sides(const Row *row, const Tape *tape, const real *restrict zeta_adjoint,
                          real *restrict partial, RowAdjoint *adjoint, int has_low, int has_high,
                          ptrdiff_t at, ptrdiff_t n) {
    const real *restrict r = (const real *)tape->scale + at;
    const real *restrict w = (const real *)tape->weight + at;
    const real *restrict v = (const real *)tape->uniform + at;
    const real *restrict log_mass = (const real *)tape->log_mass + at;
    const real *restrict zeta = (const real *)tape->zeta + at;
    const double precision = 1.0 - row->tau * row->cond_sd * row->cond_sd;
    const real variance = (real)(1.0 / precision), root = (real)sqrt(precision), spread = 1 / root;
    const real sd = (real)row->cond_sd, inverse = 1 / sd, site = (real)row->tau, half = (real)0.5;
    const real from = (real)(row->lower - row->mean[1]), to = (real)(row->upper - row->mean[1]);
    const real mean = (real)row->mean[0], span = (real)row->width;
    const real constant = (real)row->beta[0], slope = (real)row->beta[1];
    ALIGNED real tilts[CHUNK], x[CHUNK], x_bar[CHUNK];
    ALIGNED real lows[CHUNK], highs[CHUNK], low_bars[CHUNK], high_bars[CHUNK];
    for (ptrdiff_t i = 0; i < n; i++) {
        tilts[i] = site * partial[i] - (constant + slope * r[i]);
        real centre = sd * variance * tilts[i], shift = partial[i] + mean;
        x[i] = (zeta[i] - centre) * root, x_bar[i] = zeta_adjoint[i] * spread;
        if (has_low) lows[i] = ((from * r[i] - shift) * inverse - centre) * root;
        if (has_high) highs[i] = ((to * r[i] - shift) * inverse - centre) * root;
    }
    if (has_low) end_adjoints(lows, -1, x, x_bar, w, v, log_mass, low_bars, n);
    if (has_high) end_adjoints(highs, 1, x, x_bar, w, v, log_mass, high_bars, n);

    real upper = 0, cond_sd = 0, tau = 0, mean0 = 0, mean1 = 0, beta0 = 0, beta1 = 0;
#pragma omp simd reduction(+ : upper, cond_sd, tau, mean0, mean1, beta0, beta1)
    for (ptrdiff_t i = 0; i < n; i++) {
        real u = partial[i], tilt = tilts[i], centre = sd * variance * tilt;
        real low = has_low ? lows[i] : 0, low_bar = has_low ? low_bars[i] : 0;
        real high = has_high ? highs[i] : 0, high_bar = has_high ? high_bars[i] : 0;
        real slide = low_bar + high_bar, stretch = low_bar * low + high_bar * high;
        if (has_low && has_high) { /* the two ends cancel on a narrow interval: use the limit */
            real width = span * inverse * root * r[i];
            int narrow = width * larger(fabs(low), 1) < CANCELLING_WIDTH;
            slide = narrow ? x_bar[i] - half * w[i] * (low + high) : slide;
            stretch = narrow ? slide * low + high_bar * width : stretch;
        }
        real centre_bar = zeta_adjoint[i] - slide * root, limit_bar = root * inverse * slide;
        real linear_bar = centre_bar * variance + w[i] * centre;
        real precision_bar = half * variance * (stretch - x_bar[i] * x[i] - w[i])
                             - centre * (centre_bar * variance + half * w[i] * centre);
        real beta_bar = -linear_bar * sd - w[i] * u;
        cond_sd += linear_bar * tilt - 2 * site * sd * precision_bar
                   - (stretch + slide * centre * root) * inverse;
        tau += u * (linear_bar * sd + half * w[i] * u) - sd * sd * precision_bar;
        upper += root * inverse * high_bar * r[i];
        mean0 -= limit_bar, mean1 -= limit_bar * r[i];
        beta0 += beta_bar, beta1 += beta_bar * r[i];
        real u_bar = sd * site * linear_bar + w[i] * tilt - limit_bar;
        partial[i] = fabs(u_bar) < NEGLIGIBLE ? 0 : u_bar;
    }
    adjoint->upper += upper, adjoint->cond_sd += cond_sd, adjoint->tau += tau;
    adjoint->mean[0] += mean0, adjoint->mean[1] += mean1;
    adjoint->beta[0] += beta0, adjoint->beta[1] += beta1;
}

/* The reverse of `step` with one row. Overwrites `partial` with its adjoint. */
static void reverse_step(const Row *row, const Tape *tape, const void *zeta_adjoint, void *partial,
                         RowAdjoint *adjoint, ptrdiff_t n) {
    const int has_low = row->lower > -INFINITY, has_high = row->upper < INFINITY;
    *adjoint = (RowAdjoint){0};
    for (ptrdiff_t at = 0; at < n; at += CHUNK) {
        const ptrdiff_t size = chunk_size(at, n);
        const real *zeta_bar = (const real *)zeta_adjoint + at;
        real *u = (real *)partial + at;
        if (has_low && has_high) reverse_sides(row, tape, zeta_bar, u, adjoint, 1, 1, at, size);
        else if (has_low) reverse_sides(row, tape, zeta_bar, u, adjoint, 1, 0, at, size);
        else if (has_high) reverse_sides(row, tape, zeta_bar, u, adjoint, 0, 1, at, size);
        else reverse_sides(row, tape, zeta_bar, u, adjoint, 0, 0, at, size);
    }
}
