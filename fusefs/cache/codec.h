/* The compressed form of a block: one LZ4 block, with no frame. */
#pragma once

#include "common/block/digest.h"

/* Anything longer saves too little to pay for expanding it. */
#define MAX_COMPRESSED_BYTES (BLOCK_BYTES - 512)

/* Returns the length in `compressed`, or 0 if the block is better left as it is. */
size_t block_compress(const void *block, void *compressed);

/* Returns `bytes` if they are a whole block, else `room` with the block in it; NULL if damaged. */
const void *block_decompress(const void *bytes, size_t length, void *room);
