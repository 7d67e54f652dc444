/* Defines the table `loops`, named LOOPS_NAME, for the instruction set in force. */
#include "interval.h"
#include "mix.h"

#include "double_loops.h"
#include "array_loops.h"
#include "quadrature_loops.h"
#include "path_loops.h"
#include "face_loops.h"
#include "move_loops.h"
#include "union_loops.h"
#include "argmax_loops.h"
#include "count_loops.h"

static const PassLoops single_pass_loops;

static const Loops loops = {
    LOOPS_NAME, &pass_loops, &single_pass_loops,
    truncate_all, normalise, exponentials, logs_of_one_plus, weighted_squares,
    plackett_sum, gaussian_row, follow_path, line_masses, reaches,
    gibbs_update, first_hit, rotate,
    sum_walls, gather_rows, sparse_rows, find_peaks, project, weigh_lines,
    probe_contest, contest_ends, judge_interval, add_contest_panel, add_indicator,
};

#include "single_loops.h"
