/* The compressed form of a block: one LZ4 block, with no frame. */
#pragma once

#include "common/block/digest.h"

/* A longer result would save too little memory to pay for decompressing it. */
#define MAX_COMPRESSED_BYTES (BLOCK_BYTES - 512)

/*
 * Compresses a block into `compressed`, which must hold MAX_COMPRESSED_BYTES. Returns the length,
 * or 0 if the block is better left uncompressed.
 */
size_t block_compress(const void *block, void *compressed);

/*
 * Returns `bytes` itself if `length` is a whole block. Otherwise decompresses into `room` and
 * returns that, or NULL if the data is damaged.
 */
const void *block_decompress(const void *bytes, size_t length, void *room);
