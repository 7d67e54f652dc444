#include "loops.h"

/* Before release 19, clang-cl's header hides the intrinsics that the whole file may not use. */
#if defined(ORTHANT_X86) && !(defined(_MSC_VER) && __clang_major__ < 19)
#include <immintrin.h>
#include <math.h>
#include <string.h>

#include "processor.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,avx512bw,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx512f,avx512dq,avx512vl,avx512bw,fma,prefer-vector-width=512")
#endif

#define LOOPS_NAME "avx512"
#define HAS_PERMUTATIONS
#include "all_loops.h"

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

const Loops *avx512_loops(void) { return has_avx512() ? &loops : NULL; }
#else
const Loops *avx512_loops(void) { return NULL; }
#endif
