/* All the loops of the sequential pass, in the precision of `real`. */
#include "truncate_loops.h"
#ifdef PIECEWISE_TAILS
#include "piecewise_loops.h"
#endif
#include "point_loops.h"
#include "weight_loops.h"
#include "step_loops.h"
#include "reverse_loops.h"
#include "field_loops.h"
#ifdef OWN_THIN_PRODUCT
#include "product_loops.h"
#endif

/* Converts doubles less an offset. One so small that its products would be slow
 * subnormals is raised to NEGLIGIBLE, and so stays positive if it was. */
static void from_doubles(const double *restrict values, double offset, void *converted,
                         ptrdiff_t n) {
    real *restrict out = converted;
    for (ptrdiff_t i = 0; i < n; i++) {
        real x = (real)(values[i] - offset);
        out[i] = fabs(x) < NEGLIGIBLE ? NEGLIGIBLE : x;
    }
}

static void to_doubles(const void *values, double *restrict out, ptrdiff_t n) {
    const real *restrict x = values;
    for (ptrdiff_t i = 0; i < n; i++) out[i] = (double)x[i];
}

static void fill(double value, void *values, ptrdiff_t n) {
    real *restrict out = values;
    for (ptrdiff_t i = 0; i < n; i++) out[i] = (real)value;
}

static const PassLoops pass_loops = {
    sizeof(real), from_doubles, to_doubles, fill,
    random_points, sobol_points, linear_sobol_points, lattice_points,
    combine, step, reverse_step, restrain, add_scale_sums,
    select_ancestors, add_products, add_misfit,
    recentre, weigh, look_ahead,
#ifdef OWN_THIN_PRODUCT
    thin_product,
#endif
};
