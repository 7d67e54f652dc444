/* Masses and quantiles of many intervals. Short loops keep several vectors in flight at once.
 *
 * An absent side is NULL, and the widths are read only if both sides are there. */

/* Whether every interval is so wide that its further side cuts off less than rounding does. */
INLINE int all_wide(const real *restrict width, ptrdiff_t n) {
    if (WIDE == INFINITY) return 0;
    flag n_wide = 0;
    for (ptrdiff_t i = 0; i < n; i++) n_wide += width[i] > WIDE ? 1 : 0;
    return n_wide == n;
}

/* Sets the mass of each interval and the probabilities below and above it. Returns whether any
 * interval is too far out or too narrow for that. */
INLINE int split_line(const real *restrict low, const real *restrict high,
                      const real *restrict width, real *restrict below, real *restrict above,
                      real *restrict mass, real *restrict excess, int has_low, int has_high,
                      ptrdiff_t n) {
    flag n_extreme = 0;
    const int wide = has_low && has_high && all_wide(width, n);
    for (ptrdiff_t i = 0; i < n * wide; i++) {
        real a = fabs(low[i]), b = fabs(high[i]), tail = upper_tail(smaller(a, b));
        below[i] = a < b ? tail : 0, above[i] = a < b ? 0 : tail;
    }
    if (has_low && !wide)
        for (ptrdiff_t i = 0; i < n; i++) below[i] = upper_tail(fabs(low[i]));
    if (has_high && !wide)
        for (ptrdiff_t i = 0; i < n; i++) above[i] = upper_tail(fabs(high[i]));
    for (ptrdiff_t i = 0; i < n; i++) {
        real from = has_low ? low[i] : -INFINITY, to = has_high ? high[i] : INFINITY;
        real left = has_low ? below[i] : 0, right = has_high ? above[i] : 0;
        real outside = has_low && has_high ? left + right : (has_low ? left : right);
        int positive = from > 0, negative = to < 0;
        real inside = 1 - outside;
        mass[i] = positive ? left - right : (negative ? right - left : inside);
        excess[i] = (positive | negative | (inside < (real)0.75)) ? 0 : (1 - inside) - outside;
        below[i] = positive ? 1 - left : left;
        above[i] = negative ? 1 - right : right;
        if (has_low && has_high) {
            mass[i] = larger(mass[i], LEAST_MASS);
            n_extreme += IS_EXTREME(larger(from, -to), width[i]) ? 1 : 0;
        } else {
            n_extreme += (has_low ? from > FAR_TAIL : to < -FAR_TAIL) ? 1 : 0;
        }
    }
    return n_extreme != 0;
}

/* The quantiles, from the output of split_line, which it overwrites. */
INLINE void invert_line(real *restrict below, real *restrict above, const real *restrict mass,
                        const real *restrict uniform, real *restrict quantile, ptrdiff_t n) {
    flag n_outer = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        real p = below[i] + uniform[i] * mass[i], q = above[i] + (1 - uniform[i]) * mass[i];
        below[i] = p - q;
        above[i] = larger(4 * p * q, LEAST_PRODUCT);
        n_outer += above[i] < (real)CENTRAL_LIMIT ? 1 : 0;
    }
    for (ptrdiff_t i = 0; i < n; i++) above[i] = fast_log(above[i], 0);
    if (n_outer)
        for (ptrdiff_t i = 0; i < n; i++) quantile[i] = below[i] * quantile_factor(above[i]);
    else
        for (ptrdiff_t i = 0; i < n; i++) quantile[i] = below[i] * central_factor(above[i]);
}

/* Overwrites the answers of the extreme intervals. Those with a width are mostly empty. */
static void mend_extremes(const real *low, const real *high, const real *width,
                          const real *uniform, real *log_mass, real *quantile, ptrdiff_t n) {
    double from[CHUNK], to[CHUNK], span[CHUNK], level[CHUNK], logs[CHUNK], draws[CHUNK];
    ptrdiff_t place[CHUNK], count = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        real a = low ? low[i] : -INFINITY, b = high ? high[i] : INFINITY;
        real w = low && high ? width[i] : INFINITY;
        if (!IS_EXTREME(larger(a, -b), w)) continue;
        if (w > 0 && larger(a, -b) < HOPELESS) {
            from[count] = a, to[count] = b, span[count] = w;
            level[count] = uniform ? uniform[i] : 0;
            place[count++] = i;
            continue;
        }
        if (log_mass) log_mass[i] = -INFINITY;
        if (uniform) quantile[i] = 0;
    }
    if (count) SOLVE_EXTREMES(from, to, span, uniform ? level : NULL, logs, draws, count);
    for (ptrdiff_t j = 0; j < count; j++) {
        if (log_mass) log_mass[place[j]] = (real)logs[j];
        if (uniform) quantile[place[j]] = (real)draws[j];
    }
}

/* At most CHUNK intervals. Either of log_mass and uniform may be NULL. */
static void truncate_sides(const real *restrict low, const real *restrict high,
                           const real *restrict width, const real *restrict uniform,
                           real *restrict log_mass, real *restrict quantile, ptrdiff_t n) {
    ALIGNED real below[CHUNK], above[CHUNK], mass[CHUNK], excess[CHUNK];
    int extreme;
    if (low && high) extreme = split_line(low, high, width, below, above, mass, excess, 1, 1, n);
    else if (low) extreme = split_line(low, high, width, below, above, mass, excess, 1, 0, n);
    else if (high) extreme = split_line(low, high, width, below, above, mass, excess, 0, 1, n);
    else extreme = split_line(low, high, width, below, above, mass, excess, 0, 0, n);
    if (log_mass)
        for (ptrdiff_t i = 0; i < n; i++) log_mass[i] = fast_log(mass[i], excess[i]);
    if (uniform) invert_line(below, above, mass, uniform, quantile, n);
    /* Rounding must not put a draw outside, where the draws are kept. That is never in singles. */
    if (uniform && low && sizeof(real) == sizeof(double))
        for (ptrdiff_t i = 0; i < n; i++) quantile[i] = larger(quantile[i], low[i]);
    if (uniform && high && sizeof(real) == sizeof(double))
        for (ptrdiff_t i = 0; i < n; i++) quantile[i] = smaller(quantile[i], high[i]);
    if (extreme) mend_extremes(low, high, width, uniform, log_mass, quantile, n);
}
