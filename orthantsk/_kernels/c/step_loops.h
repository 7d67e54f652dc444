/* One step of the sequential pass over many particles. */

INLINE void combine_few(const double *coef, const void *const *terms, int n_terms,
                        const real *base, real *out, int has_base, ptrdiff_t n) {
    real c[4];
    const real *t[4];
    for (int j = 0; j < n_terms; j++) c[j] = (real)coef[j], t[j] = terms[j];
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        real sum = has_base ? base[i] + c[0] * t[0][i] : c[0] * t[0][i];
        if (n_terms > 1) sum += c[1] * t[1][i];
        if (n_terms > 2) sum += c[2] * t[2][i];
        if (n_terms > 3) sum += c[3] * t[3][i];
        out[i] = sum;
    }
}

/* out = base + sum of coef[j] terms[j]. base may be out, or NULL for zero. */
static void combine(const double *coef, const void *const *terms, ptrdiff_t n_terms,
                    const void *base, void *out, ptrdiff_t n) {
    if (!base && n_terms == 1) {
        combine_few(coef, terms, 1, NULL, out, 0, n);
        return;
    }
    if (!base) base = memset(out, 0, n * sizeof(real));
    if (!n_terms && base != out) memcpy(out, base, n * sizeof(real));
    for (; n_terms > 0; n_terms -= 4, coef += 4, terms += 4, base = out) {
        if (n_terms == 1) combine_few(coef, terms, 1, base, out, 1, n);
        else if (n_terms == 2) combine_few(coef, terms, 2, base, out, 1, n);
        else if (n_terms == 3) combine_few(coef, terms, 3, base, out, 1, n);
        else combine_few(coef, terms, 4, base, out, 1, n);
    }
}

/* Of a chunk of particles: the mean of each one's proposal, the log weight that dividing out the
 * sites gains, and the limits about that mean in the proposal's deviations. */
typedef struct {
    ALIGNED real centre[CHUNK], gained[CHUNK], low[CHUNK], high[CHUNK], width[CHUNK];
} Proposals;

INLINE int has_site(const Row *row) { return row->tau || row->beta[0] || row->beta[1]; }

/* A limit of a step with one row is affine in the scale and the partial sum. */
INLINE void place_limit(const Row *row, double limit, double root, const real *restrict r,
                        const real *restrict u, real *restrict out, ptrdiff_t n) {
    const double per_unit = root / row->cond_sd, pull = row->cond_sd / root;
    const real constant = (real)(pull * row->beta[0] - per_unit * row->mean[0]);
    const real per_scale = (real)(pull * row->beta[1] + per_unit * (limit - row->mean[1]));
    const real per_partial = (real)(-pull * row->tau - per_unit);
    for (ptrdiff_t i = 0; i < n; i++) out[i] = constant + per_scale * r[i] + per_partial * u[i];
}

INLINE void propose_for_one(const Row *row, double root, real log_spread, const real *restrict r,
                            const real *restrict u, Proposals *restrict out, ptrdiff_t n) {
    const real beta0 = (real)row->beta[0], beta1 = (real)row->beta[1];
    const real half_tau = (real)(0.5 * row->tau), pull = (real)(row->cond_sd / (root * root));
    const real half_sd = (real)(0.5 * row->cond_sd);
    const real width = (real)(row->width * root / row->cond_sd);
    for (ptrdiff_t i = 0; i < n * has_site(row); i++) {
        real midway = half_tau * u[i] - (beta0 + beta1 * r[i]), slope = half_tau * u[i] + midway;
        out->centre[i] = pull * slope;
        out->gained[i] = u[i] * midway + log_spread + out->centre[i] * (half_sd * slope);
    }
    if (row->lower > -INFINITY) place_limit(row, row->lower, root, r, u, out->low, n);
    if (row->upper < INFINITY) place_limit(row, row->upper, root, r, u, out->high, n);
    if (row->lower > -INFINITY && row->upper < INFINITY)
        for (ptrdiff_t i = 0; i < n; i++) out->width[i] = width * r[i];
}

INLINE void propose_for_many(const Row *rows, ptrdiff_t n_rows, real root, real log_spread,
                             const real *restrict r, const real *partial, ptrdiff_t stride,
                             Proposals *restrict out, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        out->low[i] = -INFINITY, out->high[i] = out->width[i] = INFINITY;
        out->centre[i] = 0, out->gained[i] = log_spread;
    }
    for (const Row *row = rows; row < rows + n_rows; row++, partial += stride) {
        const real *restrict u = partial;
        const real cond_sd = (real)row->cond_sd, inverse = (real)(1.0 / row->cond_sd);
        const real tau = (real)row->tau;
        const real from = (real)((row->cond_sd > 0.0 ? row->lower : row->upper) - row->mean[1]);
        const real to = (real)((row->cond_sd > 0.0 ? row->upper : row->lower) - row->mean[1]);
        const real beta0 = (real)row->beta[0], beta1 = (real)row->beta[1];
        const real mean = (real)row->mean[0];
        const real width = (real)(row->width / fabs(row->cond_sd));
        for (ptrdiff_t i = 0; i < n; i++) {
            real beta = beta0 + beta1 * r[i], shift = u[i] + mean;
            real a = (from * r[i] - shift) * inverse, b = (to * r[i] - shift) * inverse;
            real low = larger(a, out->low[i]), high = smaller(b, out->high[i]);
            /* A row's own width is exact, where a difference of its limits is not. */
            int owns = (a >= out->low[i]) & (b <= out->high[i]);
            int binds = (a > out->low[i]) | (b < out->high[i]);
            real before = out->width[i]; /* NEON has no conditional load */
            out->width[i] = owns ? width * r[i] : (binds ? high - low : before);
            out->low[i] = low, out->high[i] = high;
            out->centre[i] += cond_sd * (tau * u[i] - beta);
            out->gained[i] += u[i] * ((real)0.5 * tau * u[i] - beta);
        }
    }
    const real variance = 1 / (root * root);
    for (ptrdiff_t i = 0; i < n; i++) {
        real mean = out->centre[i] * variance;
        out->gained[i] += (real)0.5 * mean * out->centre[i];
        out->centre[i] = mean;
        out->low[i] = (out->low[i] - mean) * root;
        out->high[i] = (out->high[i] - mean) * root;
        out->width[i] *= root;
    }
}

/* Updates the weights, and turns the quantiles z into draws. Without a site, `next` is NULL. */
INLINE void settle(const Proposals *restrict next, const real *restrict log_mass, real spread,
                   real *restrict weight, real *restrict z, ptrdiff_t n) {
    if (!z) {
        for (ptrdiff_t i = 0; i < n; i++)
            weight[i] += next ? log_mass[i] + next->gained[i] : log_mass[i];
        return;
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        weight[i] += next ? log_mass[i] + next->gained[i] : log_mass[i];
        real draw = next ? next->centre[i] + z[i] * spread : z[i];
        z[i] = weight[i] > -INFINITY ? draw : 0; /* a dead particle is parked, lest it overflow */
    }
}

/* Draws zeta from N(0, 1) divided by the rows' sites and truncated to the rows' limits, and
 * updates the weights. The first row has a positive cond_sd. Without uniforms nothing is drawn, and
 * the log masses are kept only if there is an array for them. */
static void step(const Row *rows, ptrdiff_t n_rows, const void *partial, ptrdiff_t stride,
                 const void *scale, const void *uniform, void *zeta, void *log_mass,
                 void *log_weight, ptrdiff_t n) {
    Proposals next;
    ALIGNED real own_log_mass[CHUNK];
    double precision = 1.0;
    for (ptrdiff_t j = 0; j < n_rows; j++)
        precision -= rows[j].tau * rows[j].cond_sd * rows[j].cond_sd;
    const double root = sqrt(precision);
    const real spread = (real)(1.0 / root), log_spread = precision < 1.0 ? (real)-log(root) : 0;
    const int has_low = n_rows > 1 || rows->lower > -INFINITY;
    const int has_high = n_rows > 1 || rows->upper < INFINITY;

    for (ptrdiff_t at = 0; at < n; at += CHUNK) {
        const ptrdiff_t size = chunk_size(at, n);
        const real *r = (const real *)scale + at, *u = (const real *)partial + at;
        if (n_rows == 1) propose_for_one(rows, root, log_spread, r, u, &next, size);
        else propose_for_many(rows, n_rows, (real)root, log_spread, r, u, stride, &next, size);
        real *restrict z = (real *)zeta + at, *restrict weight = (real *)log_weight + at;
        real *restrict mass = log_mass ? (real *)log_mass + at : own_log_mass;
        truncate_sides(has_low ? next.low : NULL, has_high ? next.high : NULL, next.width,
                       uniform ? (const real *)uniform + at : NULL, mass, z, size);
        if (n_rows == 1 && !has_site(rows)) settle(NULL, mass, 1, weight, uniform ? z : NULL, size);
        else settle(&next, mass, spread, weight, uniform ? z : NULL, size);
    }
}

/* An explosive chain that has escaped this far never returns, and must not overflow. */
static void restrain(void *values, ptrdiff_t n) {
    real *restrict x = values;
    for (ptrdiff_t i = 0; i < n; i++) x[i] = smaller(larger(x[i], -ESCAPED), ESCAPED);
}

/* A sparse step adds its standard normal's log density, less its site's, to the sums of `Pass`.
 * The draw and that normal are each measured from the point that rescaling leaves in place, which
 * for the normal is `origin`. */
static void add_scale_sums(const Row *row, double origin, const void *centred, const void *zeta,
                           const void *scale, void *linear_sums, void *square_sums, ptrdiff_t n) {
    const real *restrict x = centred, *restrict z = zeta, *restrict r = scale;
    real *restrict linear = linear_sums, *restrict square = square_sums;
    const real mean = (real)row->mean[0], slope = (real)row->beta[1], from = (real)origin;
    const real pull = (real)(row->tau * row->mean[0] + row->beta[0]), tau = (real)row->tau;
    for (ptrdiff_t i = 0; i < n; i++) {
        real value = x[i] + mean, noise = z[i] + from;
        linear[i] += from * noise - pull * value + r[i] * (slope * mean);
        square[i] += (real)0.5 * (value * (tau * value - 2 * slope * r[i]) - noise * noise);
    }
}
