/* The loops in both precisions, for the VECTOR_BYTES and TARGET that are defined. */

#define BITS 32
#define real float
#define integer int32_t
#define SQRT sqrtf
#define X86_TYPE ps
#include "vectors.h"
#include "derivatives.h"
#include "images.h"
#include "volumes.h"
#undef BITS
#undef real
#undef integer
#undef SQRT
#undef X86_TYPE

#define BITS 64
#define real double
#define integer int64_t
#define SQRT sqrt
#define X86_TYPE pd
#include "vectors.h"
#include "derivatives.h"
#include "images.h"
#include "volumes.h"
#undef BITS
#undef real
#undef integer
#undef SQRT
#undef X86_TYPE

#undef VECTOR_BYTES
#undef TARGET
