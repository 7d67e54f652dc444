/* Masses and quantiles of many intervals. Short loops keep several vectors in flight at once. */
#define CHUNK 128 /* the scratch arrays of one chunk stay in the first-level cache */

/* Sets the mass of each interval and the probabilities below and above it. */
INLINE void split_line(const double *restrict low, const double *restrict high,
                       double *restrict below, double *restrict above, double *restrict mass,
                       double *restrict excess, int has_low, int has_high, ptrdiff_t n) {
    if (has_low)
        for (ptrdiff_t i = 0; i < n; i++) below[i] = upper_tail(fabs(low[i]));
    if (has_high)
        for (ptrdiff_t i = 0; i < n; i++) above[i] = upper_tail(fabs(high[i]));
    for (ptrdiff_t i = 0; i < n; i++) {
        double left = has_low ? below[i] : 0.0, right = has_high ? above[i] : 0.0;
        int positive = has_low & (low[i] > 0.0), negative = has_high & (high[i] < 0.0);
        double outside = left + right, inside = 1.0 - outside;
        double value = positive ? left - right : (negative ? right - left : inside);
        excess[i] = (positive | negative | (inside < 0.75)) ? 0.0 : (1.0 - inside) - outside;
        mass[i] = larger(value, 1e-280);
        below[i] = positive ? 1.0 - left : left;
        above[i] = negative ? 1.0 - right : right;
    }
}

/* The quantiles, from the output of split_line, which it overwrites. */
INLINE void invert_line(const double *restrict low, const double *restrict high,
                        double *restrict below, double *restrict above, double *restrict mass,
                        const double *restrict uniform, double *restrict quantile, ptrdiff_t n) {
    int64_t n_outer = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        double p = below[i] + uniform[i] * mass[i], q = above[i] + (1.0 - uniform[i]) * mass[i];
        below[i] = p - q;
        above[i] = larger(4.0 * p * q, 1e-222);
        n_outer += above[i] < CENTRAL_LIMIT ? 1 : 0;
    }
    for (ptrdiff_t i = 0; i < n; i++) above[i] = fast_log(above[i], 0.0);
    if (n_outer)
        for (ptrdiff_t i = 0; i < n; i++) mass[i] = quantile_factor(above[i]);
    else
        for (ptrdiff_t i = 0; i < n; i++) mass[i] = central_factor(above[i]);
    for (ptrdiff_t i = 0; i < n; i++)
        quantile[i] = smaller(larger(below[i] * mass[i], low[i]), high[i]);
}

INLINE int is_extreme(double low, double high, double width) {
    double near = larger(low, -high);
    return (near > FAR_TAIL) | is_narrow(near, width);
}

/* At most CHUNK intervals. Either of log_mass and uniform may be NULL. */
static void truncate_chunk(const double *restrict low, const double *restrict high,
                           const double *restrict width, const double *restrict uniform,
                           double *restrict log_mass, double *restrict quantile, ptrdiff_t n) {
    double below[CHUNK], above[CHUNK], mass[CHUNK], excess[CHUNK];
    int64_t n_low = 0, n_high = 0, n_extreme = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        n_low += low[i] > -35.0 ? 1 : 0;
        n_high += high[i] < 35.0 ? 1 : 0;
        n_extreme += is_extreme(low[i], high[i], width[i]) ? 1 : 0;
    }
    if (n_extreme < n) {
        if (n_low && n_high) split_line(low, high, below, above, mass, excess, 1, 1, n);
        else if (n_low) split_line(low, high, below, above, mass, excess, 1, 0, n);
        else if (n_high) split_line(low, high, below, above, mass, excess, 0, 1, n);
        else split_line(low, high, below, above, mass, excess, 0, 0, n);
        if (log_mass)
            for (ptrdiff_t i = 0; i < n; i++) log_mass[i] = fast_log(mass[i], excess[i]);
        if (uniform) invert_line(low, high, below, above, mass, uniform, quantile, n);
    }
    for (ptrdiff_t i = 0; n_extreme && i < n; i++) {
        if (!is_extreme(low[i], high[i], width[i])) continue;
        double value = extreme_interval(low[i], high[i], width[i], uniform ? uniform + i : NULL,
                                        uniform ? quantile + i : NULL);
        if (log_mass) log_mass[i] = value;
    }
}

INLINE ptrdiff_t chunk_size(ptrdiff_t at, ptrdiff_t n) { return n - at < CHUNK ? n - at : CHUNK; }

static void truncate_all(const double *low, const double *high, const double *width,
                         const double *uniform, double *log_mass, double *quantile, ptrdiff_t n) {
    for (ptrdiff_t at = 0; at < n; at += CHUNK)
        truncate_chunk(low + at, high + at, width + at, uniform ? uniform + at : NULL,
                       log_mass ? log_mass + at : NULL, uniform ? quantile + at : NULL,
                       chunk_size(at, n));
}
