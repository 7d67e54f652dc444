from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, uint32_t, uint64_t


cdef extern from "mix.h" nogil:
    uint64_t derive(uint64_t key, uint64_t index)
    uint32_t reverse_bits(uint32_t x)


cdef extern from "loops.h" nogil:
    enum: GIBBS_LANES, UNION_LANES, FACE_LANES, MAX_KNOTS, PANEL_NODES, THIN_COLUMNS
    enum: MOST_PATH_NODES, MOST_PATH_BOXES, MOST_FACED
    int COARSE_NODES(int n)
    ptrdiff_t PATH_WORK_ROWS(ptrdiff_t size, ptrdiff_t n_boxes)
    enum: BITS "SEQUENCE_BITS"

    ctypedef struct Row:
        double lower, upper, width, cond_sd, tau
        double mean[2]
        double beta[2]

    ctypedef struct RowAdjoint:
        double upper, cond_sd, tau
        double mean[2]
        double beta[2]

    ctypedef struct Tape:
        const void* scale
        const void* weight
        const void* uniform
        const void* log_mass
        const void* zeta

    ctypedef struct Column:
        const int32_t* wall
        const double* slope
        const double* reach
        const double* pull
        ptrdiff_t n_below, n_walls
        double precision
        double linear[2]

    ctypedef struct Autoregression:
        const ptrdiff_t* starts
        const ptrdiff_t* child_starts
        const ptrdiff_t* child_edges
        const int32_t* parents
        const int32_t* children
        const double* coef
        const double* noise
        ptrdiff_t size

    ctypedef struct Walls:
        const double* lower
        const double* upper
        const double* weight
        ptrdiff_t size

    ctypedef struct Peaks:
        ptrdiff_t index[UNION_LANES]
        double side[UNION_LANES]
        double margin[UNION_LANES]
        double height[UNION_LANES]
        double scale[UNION_LANES]

    ctypedef struct Stop:
        ptrdiff_t coordinate
        double gap, own, first, second

    ctypedef struct Line:
        ptrdiff_t first, second, n_terms, n_ahead, n_behind
        const ptrdiff_t* terms
        const double* weights
        const Stop* ahead
        const Stop* behind

    ctypedef struct Weights:
        double top, count, sum, squares

    ctypedef struct PathBox:
        double mass[MOST_FACED]
        double coarse_mass[MOST_FACED]
        double wall[MOST_FACED][2]
        double side[MOST_FACED][2]

    ctypedef struct Path:
        int size
        int n_walls[MOST_FACED]
        double corr[MOST_FACED][MOST_FACED]
        const PathBox* boxes[MOST_PATH_BOXES]
        ptrdiff_t stride[MOST_FACED]
        ptrdiff_t n_boxes, n_nodes
        const double* t
        const double* speed
        const double* integral

    ctypedef struct Contest:
        const double* mean
        const double* inverse_sd
        const double* log_inverse_sd
        const double* floor
        double* least
        double* digits
        double* part
        double* total
        double* log_unit
        double* hazards
        ptrdiff_t size
        double depth, reach

    ctypedef struct Probe:
        double x, log_all, bend, sharpest
        double* value
        double* slope

    enum: NEEDS_NOTHING, NEEDS_A_PANEL, NEEDS_HALVING

    ctypedef struct PassLoops:
        ptrdiff_t item_size
        void (*from_doubles)(const double*, double, void*, ptrdiff_t) noexcept nogil
        void (*to_doubles)(const void*, double*, ptrdiff_t) noexcept nogil
        void (*fill)(double, void*, ptrdiff_t) noexcept nogil
        void (*random_points)(uint64_t, uint64_t, void*, ptrdiff_t) noexcept nogil
        void (*sobol_points)(const uint32_t*, uint64_t, uint32_t, void*, ptrdiff_t) noexcept nogil
        void (*linear_sobol_points)(const uint32_t*, uint64_t, uint32_t, void*,
                                    ptrdiff_t) noexcept nogil
        void (*lattice_points)(const uint32_t*, uint32_t, uint32_t, void*, void*,
                               ptrdiff_t) noexcept nogil
        void (*combine)(const double*, const void**, ptrdiff_t, const void*, void*,
                        ptrdiff_t) noexcept nogil
        void (*step)(const Row*, ptrdiff_t, const void*, ptrdiff_t, const void*, const void*,
                     void*, void*, void*, ptrdiff_t) noexcept nogil
        void (*reverse_step)(const Row*, const Tape*, const void*, void*, RowAdjoint*,
                             ptrdiff_t) noexcept nogil
        void (*restrain)(void*, ptrdiff_t) noexcept nogil
        void (*add_scale_sums)(const Row*, double, const void*, const void*, const void*, void*,
                               void*, ptrdiff_t) noexcept nogil
        void (*select)(const int32_t*, void*, void*, ptrdiff_t) noexcept nogil
        void (*add_products)(const void*, const void*, double*, ptrdiff_t) noexcept nogil
        void (*add_misfit)(double, double, const void*, const void*, const void*, double*,
                           ptrdiff_t) noexcept nogil
        double (*recentre)(void*, ptrdiff_t) noexcept nogil
        Weights (*weigh)(const void*, const void*, ptrdiff_t) noexcept nogil
        void (*look_ahead)(const double*, ptrdiff_t, const void*, const void*, void*,
                           ptrdiff_t) noexcept nogil
        void (*thin_product)(const void*, ptrdiff_t, const void*, void*, ptrdiff_t, ptrdiff_t,
                             ptrdiff_t, ptrdiff_t, bint) noexcept nogil

    ctypedef struct Loops:
        const char* name
        const PassLoops* doubles
        const PassLoops* singles
        void (*truncate)(const double*, const double*, const double*, const double*, double*,
                         double*, ptrdiff_t) noexcept nogil
        double (*normalise)(const double*, double*, ptrdiff_t) noexcept nogil
        void (*exponentials)(const double*, double*, ptrdiff_t) noexcept nogil
        void (*logs_of_one_plus)(double*, ptrdiff_t) noexcept nogil
        void (*weighted_squares)(const double*, ptrdiff_t, const double*, double*,
                                 ptrdiff_t) noexcept nogil
        double (*plackett_sum)(const double*, const double*, double, double, double, double,
                               double) noexcept nogil
        double (*gaussian_row)(const double*, const double*, double, double, double*,
                               ptrdiff_t) noexcept nogil
        void (*follow_path)(const Path*, double*, double*) noexcept nogil
        void (*line_masses)(const Line*, const double*, ptrdiff_t, const double*, double*, double*,
                            double*, ptrdiff_t) noexcept nogil
        void (*reaches)(const Stop*, ptrdiff_t, const double*, ptrdiff_t, const double*, double*,
                        ptrdiff_t) noexcept nogil
        void (*gibbs_update)(const Column*, const double*, const double*, double*,
                             double*) noexcept nogil
        ptrdiff_t (*first_hit)(const double*, const double*, const double*, double*, double*,
                               ptrdiff_t) noexcept nogil
        void (*rotate)(double, double, double, const double*, double*, double*,
                       ptrdiff_t) noexcept nogil
        void (*sum_walls)(const double*, const double*, ptrdiff_t, double, const double*, double*,
                          ptrdiff_t) noexcept nogil
        void (*gather_rows)(const double*, ptrdiff_t, const ptrdiff_t*, double*) noexcept nogil
        void (*sparse_rows)(const Autoregression*, const ptrdiff_t*, double*) noexcept nogil
        void (*find_peaks)(const Walls*, const double*, ptrdiff_t, double, const double*, double*,
                           Peaks*) noexcept nogil
        void (*project)(const double*, const double*, ptrdiff_t, double*) noexcept nogil
        void (*weigh_lines)(const Walls*, const Peaks*, const double*, const double*,
                            double*) noexcept nogil
        void (*probe_contest)(const Contest*, Probe*) noexcept nogil
        int (*contest_ends)(const Contest*, const Probe*, double) noexcept nogil
        int (*judge_interval)(const Contest*, const Probe*, const Probe*) noexcept nogil
        void (*add_contest_panel)(const Contest*, const double*, const double*) noexcept nogil
        void (*add_indicator)(double, double*, double*, double*, double*, ptrdiff_t,
                              ptrdiff_t) noexcept nogil

    const Loops* portable_loops()
    const Loops* avx2_loops()
    const Loops* avx512_loops()


cdef const Loops* loops() noexcept nogil
