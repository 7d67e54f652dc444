#include "loops.h"

#define LOOPS_NAME "portable"
#include "all_loops.h"

const Loops *portable_loops(void) { return &loops; }
