/* Compresses and decompresses single blocks with LZ4. */
#include "cache/codec.h"

#include <lz4.h>

#include "common/base/log.h"

size_t block_compress(const void *block, void *compressed)
{
	int length = LZ4_compress_default(block, compressed, BLOCK_BYTES, MAX_COMPRESSED_BYTES);
	uint8_t room[BLOCK_BYTES];

	/* A cache hit is never checked against its digest, so verify the round trip now. */
	if (length <= 0 || !block_decompress(compressed, length, room) ||
	    memcmp(room, block, BLOCK_BYTES) != 0)
		return 0;
	return length;
}

const void *block_decompress(const void *bytes, size_t length, void *room)
{
	if (length == BLOCK_BYTES)
		return bytes;
	if (LZ4_decompress_safe(bytes, room, (int)length, BLOCK_BYTES) == BLOCK_BYTES)
		return room;
	log_once("a compressed block is damaged, and is read again; test this host's memory");
	return NULL;
}
