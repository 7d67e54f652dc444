/* The loops of the pass once more, in single precision. This renames them, so it comes last. */
#include "elementary_single.h"

#undef real
#undef flag
#undef CHUNK
#undef FAR_TAIL
#undef LEAST_MASS
#undef LEAST_PRODUCT
#undef WIDE
#undef NEGLIGIBLE
#undef ESCAPED
#undef HOPELESS
#undef CANCELLING_WIDTH
#undef SOLVE_EXTREMES

#define real float
#define flag int32_t
#define CHUNK 256
#define FAR_TAIL 10.0f /* its tail times the least uniform is still a normal number */
#define LEAST_MASS 1e-30f
#define LEAST_PRODUCT 1e-37f
#define WIDE 11.5f
#define NEGLIGIBLE 1e-15f
#define ESCAPED 1e9f
/* A particle this far from its limits has lost 5,000 in log weight, and is no loss to a plan that
 * is fit for single precision. Further out, the rounding of its later steps could bring it back. */
#define HOPELESS 100.0f
#define CANCELLING_WIDTH 5e-3f
#define SOLVE_EXTREMES truncate_all
#ifdef HAS_PERMUTATIONS
#define PIECEWISE_TAILS
#endif

#define fabs(x) _Generic(x, float: fabsf, default: fabs)(x)
#define unit_from_32 single_unit_from_32
#define unit_from_64 single_unit_from_64
#define larger single_larger
#define smaller single_smaller
#define decay single_decay
#define clamped_exp single_clamped_exp
#define fast_log single_fast_log
#define sine_of_turn single_sine_of_turn
#define upper_tail single_upper_tail
#define quantile_factor single_quantile_factor
#define central_factor single_central_factor

#define all_wide single_all_wide
#define split_line single_split_line
#define invert_line single_invert_line
#define mend_extremes single_mend_extremes
#define truncate_sides single_truncate_sides
#define random_points single_random_points
#define sobol_points single_sobol_points
#define linear_sobol_points single_linear_sobol_points
#define lattice_points single_lattice_points
#define largest single_largest
#define recentre single_recentre
#define weigh single_weigh
#define look_ahead single_look_ahead
#define combine_few single_combine_few
#define combine single_combine
#define Vector single_Vector
#define product_patch single_product_patch
#define thin_product single_thin_product
#define Proposals single_Proposals
#define place_limit single_place_limit
#define propose_for_one single_propose_for_one
#define propose_for_many single_propose_for_many
#define has_site single_has_site
#define settle single_settle
#define step single_step
#define end_adjoints single_end_adjoints
#define reverse_sides single_reverse_sides
#define reverse_step single_reverse_step
#define restrain single_restrain
#define add_scale_sums single_add_scale_sums
#define select_ancestors single_select_ancestors
#define add_products single_add_products
#define add_misfit single_add_misfit
#define from_doubles single_from_doubles
#define to_doubles single_to_doubles
#define fill single_fill
#define pass_loops single_pass_loops
#include "pass_loops.h"
