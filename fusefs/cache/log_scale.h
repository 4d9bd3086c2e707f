/*
 * Log-linear histogram buckets: one for each value below 2 * steps, then `steps` for each doubling.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* `steps` is a power of two. */
static inline size_t log_scale_bucket(uint64_t value, size_t steps)
{
	int shift = __builtin_clzll(steps) - __builtin_clzll(value | steps);

	return shift * steps + (value >> shift);
}

/* The least value in a bucket. */
static inline uint64_t log_scale_start(size_t bucket, size_t steps)
{
	size_t shift = bucket < steps ? 0 : bucket / steps - 1;

	return (uint64_t)(bucket - shift * steps) << shift;
}
