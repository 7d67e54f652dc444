/* The inner loops of the Gibbs and Hamiltonian moves. */

/* Redraws one coordinate of GIBBS_LANES particles, and updates the slack of its walls. */
static void gibbs_update(const Column *column, const double *restrict scale,
                         const double *restrict uniform, double *restrict zeta,
                         double *restrict slack) {
    double low[GIBBS_LANES], high[GIBBS_LANES], width[GIBBS_LANES];
    double shift[GIBBS_LANES], draw[GIBBS_LANES];
    const double root = sqrt(column->precision), spread = 1.0 / root;
    for (int i = 0; i < GIBBS_LANES; i++) {
        low[i] = -INFINITY, high[i] = INFINITY;
        shift[i] = column->linear[0] + column->linear[1] * scale[i] - zeta[i];
    }
    for (ptrdiff_t k = 0; k < column->n_below; k++) {
        const double *s = slack + (ptrdiff_t)column->wall[k] * GIBBS_LANES;
        const double reach = column->reach[k], pull = column->pull[k];
#pragma omp simd
        for (int i = 0; i < GIBBS_LANES; i++)
            low[i] = larger(s[i] * reach, low[i]), shift[i] += pull * s[i];
    }
    for (ptrdiff_t k = column->n_below; k < column->n_walls; k++) {
        const double *s = slack + (ptrdiff_t)column->wall[k] * GIBBS_LANES;
        const double reach = column->reach[k], pull = column->pull[k];
#pragma omp simd
        for (int i = 0; i < GIBBS_LANES; i++)
            high[i] = smaller(s[i] * reach, high[i]), shift[i] += pull * s[i];
    }
    double from[GIBBS_LANES], to[GIBBS_LANES];
    for (int i = 0; i < GIBBS_LANES; i++) {
        low[i] = smaller(low[i], 0.0), high[i] = larger(high[i], 0.0); /* slack rounded below 0 */
        shift[i] *= spread;
        from[i] = low[i] * root - shift[i], to[i] = high[i] * root - shift[i];
        width[i] = (high[i] - low[i]) * root;
    }
    truncate_chunk(from, to, width, uniform, NULL, draw, GIBBS_LANES);
    for (int i = 0; i < GIBBS_LANES; i++) {
        shift[i] = smaller(larger((draw[i] + shift[i]) * spread, low[i]), high[i]);
        zeta[i] += shift[i];
    }
    for (ptrdiff_t k = 0; k < column->n_walls; k++) {
        double *s = slack + (ptrdiff_t)column->wall[k] * GIBBS_LANES;
        const double slope = column->slope[k];
#pragma omp simd
        for (int i = 0; i < GIBBS_LANES; i++) s[i] += slope * shift[i];
    }
}

/* A wall's slack at time t is speed sin t + height cos t + offset, a quadratic in tan(t / 2).
 * Returns the first wall that is hit, or -1, and sets *time to that tangent. */
static ptrdiff_t first_hit(const double *restrict speed, const double *restrict height,
                           const double *restrict offset, double *restrict scratch, double *time,
                           ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double slack = larger(height[i] + offset[i], 0.0), fall = height[i] - offset[i];
        double discriminant = speed[i] * speed[i] + fall * slack;
        double sum = fabs(speed[i]) + sqrt(larger(discriminant, 0.0));
        double top = speed[i] < 0.0 ? slack : sum, bottom = speed[i] < 0.0 ? sum : fall;
        double tangent = top / bottom;
        scratch[i] = ((discriminant > 0.0) & (bottom > 0.0)) ? -tangent : -INFINITY;
    }
    double best = largest(scratch, n);
    *time = -best;
    if (best == -INFINITY) return -1;
    ptrdiff_t wall = 0;
    while (scratch[wall] != best) wall++;
    return wall;
}

/* Follows the harmonic flow through one angle, then adds kick * normal to the velocity. */
static void rotate(double cosine, double sine, double kick, const double *restrict normal,
                   double *restrict position, double *restrict velocity, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double x = position[i], v = velocity[i];
        position[i] = x * cosine + v * sine;
        velocity[i] = v * cosine - x * sine + kick * normal[i];
    }
}
