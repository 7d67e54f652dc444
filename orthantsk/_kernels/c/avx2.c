#include "loops.h"

#ifdef ORTHANT_X86
#include <math.h>
#include <string.h>

#include "processor.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif

#define LOOPS_NAME "avx2"
#define OWN_THIN_PRODUCT
#include "all_loops.h"

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

const Loops *avx2_loops(void) { return has_avx2() ? &loops : NULL; }
#else
const Loops *avx2_loops(void) { return NULL; }
#endif
