/* The law of a sum of independent indicators. `counts.pyx` explains the recursion. */

/* Adds indicator number n, whose odds are `drop` times those of the one before. The first `first`
 * ratios no longer change. `sums` and `kept` are scratch. */
static void add_indicator(double drop, double *restrict odds, double *restrict ratios,
                          double *restrict sums, double *restrict kept, ptrdiff_t first,
                          ptrdiff_t n) {
    kept[first] = 1.0;
    for (ptrdiff_t k = first; k < n; k++) {
        odds[k] *= drop;
        sums[k] = ratios[k] + odds[k];
        kept[k + 1] = ratios[k] / sums[k];
    }
    odds[n] = sums[n] = 1.0;
    for (ptrdiff_t k = first; k <= n; k++) ratios[k] = sums[k] * kept[k];
}
