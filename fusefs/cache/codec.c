#include "cache/codec.h"

#include <lz4.h>

#include "common/base/log.h"

size_t block_pack(const void *block, void *packed)
{
	int length = LZ4_compress_default(block, packed, BLOCK_BYTES, MOST_PACKED_BYTES);
	uint8_t room[BLOCK_BYTES];

	/* From here on nothing checks these bytes against their digest. */
	if (length <= 0 || !block_unpack(packed, length, room) ||
	    memcmp(room, block, BLOCK_BYTES) != 0)
		return 0;
	return length;
}

const void *block_unpack(const void *bytes, size_t length, void *room)
{
	if (length == BLOCK_BYTES)
		return bytes;
	if (LZ4_decompress_safe(bytes, room, (int)length, BLOCK_BYTES) == BLOCK_BYTES)
		return room;
	log_once("a compressed block is damaged, and is read again; test this host's memory");
	return NULL;
}
