/*
 * The digests of many blocks at once. With AVX-512 and Intel's multi-buffer library, sixteen are
 * hashed side by side, in a third of the time; otherwise this is digest_compute() for each.
 */
#pragma once

#include "common/block/digest.h"

/*
 * Computes the digests of `count` contiguous blocks. Returns how many of them were hashed side by
 * side.
 */
size_t digest_batch(const void *blocks, size_t count, struct digest *digests);
