/* A matrix product with few rows, for AVX2 alone.
 *
 * There OpenBLAS first copies both factors, which takes three times as long as so thin a product.
 * With AVX-512 it does not, and the table holds no such loop. */

typedef real Vector __attribute__((vector_size(32), aligned(sizeof(real)), may_alias));

/* At most four rows of two vectors, which stay in registers. */
INLINE void product_patch(const real *left, ptrdiff_t left_stride, const real *right, real *out,
                          ptrdiff_t stride, int n_rows, ptrdiff_t depth, int adds) {
    Vector sums[4][2] = {{{0}}};
    for (ptrdiff_t k = 0; k < depth; k++) {
        const Vector *line = (const Vector *)(right + k * stride);
        for (int i = 0; i < n_rows; i++) {
            sums[i][0] += left[i * left_stride + k] * line[0];
            sums[i][1] += left[i * left_stride + k] * line[1];
        }
    }
    for (int i = 0; i < n_rows; i++) {
        Vector *line = (Vector *)(out + i * stride);
        for (int j = 0; j < 2; j++) {
            if (adds) sums[i][j] += line[j];
            line[j] = sums[i][j];
        }
    }
}

/* Sets `out` (n_rows, n) to `left` (n_rows, depth) times `right` (depth, n), or adds that to it.
 * The last two have the same stride, and n is a multiple of THIN_COLUMNS. */
static void thin_product(const void *left_rows, ptrdiff_t left_stride, const void *right_rows,
                         void *out_rows, ptrdiff_t stride, ptrdiff_t n_rows, ptrdiff_t depth,
                         ptrdiff_t n, int adds) {
    const real *left = left_rows, *right = right_rows;
    real *out = out_rows;
    for (ptrdiff_t at = 0; at < n; at += 2 * sizeof(Vector) / sizeof(real)) {
        ptrdiff_t i = 0;
        for (; i + 4 <= n_rows; i += 4)
            product_patch(left + i * left_stride, left_stride, right + at, out + i * stride + at,
                          stride, 4, depth, adds);
        for (; i < n_rows; i++)
            product_patch(left + i * left_stride, left_stride, right + at, out + i * stride + at,
                          stride, 1, depth, adds);
    }
}
