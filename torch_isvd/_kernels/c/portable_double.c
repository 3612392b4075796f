#define TABLE portable_double
#define IS_DOUBLE 1
#include "kernels.h"
