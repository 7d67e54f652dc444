/* What a pass needs on a graph that is no band. See `field.pyx`. */

/* Replaces each value by that of its ancestor. */
static void select_ancestors(const int32_t *restrict ancestors, void *values, void *spare,
                             ptrdiff_t n) {
    const real *restrict old = memcpy(spare, values, n * sizeof(real));
    real *restrict out = values;
    for (ptrdiff_t i = 0; i < n; i++) out[i] = old[ancestors[i]];
}

static void add_products(const void *first, const void *second, double *restrict sums,
                         ptrdiff_t n) {
    const real *restrict a = first, *restrict b = second;
    for (ptrdiff_t i = 0; i < n; i++) sums[i] += a[i] * b[i];
}

/* Adds (zeta^2 - e^2 - tau x^2) / 2, where e = zeta + shrinkage zeta + from_parents. */
static void add_misfit(double shrinkage, double tau, const void *from_parents, const void *zeta,
                       const void *value, double *restrict sums, ptrdiff_t n) {
    const real *restrict u = from_parents, *restrict z = zeta, *restrict x = value;
    const real own = (real)shrinkage, half_tau = (real)(0.5 * tau);
    for (ptrdiff_t i = 0; i < n; i++) {
        real gap = u[i] + own * z[i];
        sums[i] -= gap * (z[i] + (real)0.5 * gap) + half_tau * x[i] * x[i];
    }
}
