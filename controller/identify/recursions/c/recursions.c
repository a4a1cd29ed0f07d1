/* The recursions of identification, as a shared library for Python. Each file uses only those before it. */
#include "matrix.h"

#include "filter.c"

#include "scheduled.c"
