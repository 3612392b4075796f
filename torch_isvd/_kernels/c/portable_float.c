#define TABLE portable_float
#define IS_DOUBLE 0
#include "kernels.h"
