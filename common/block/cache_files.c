/* Looks a block up in another process's cache, without its locks. See cache_files.h. */
#include "common/block/cache_files.h"

#include <lz4.h>

bool cache_files_read(const struct cache_files *files, enum cache_file file, uint64_t offset,
		      void *bytes, size_t length)
{
	return pread(files->fds[file], bytes, length, (off_t)offset) == (ssize_t)length;
}

bool cache_files_read_tables(struct cache_files *files)
{
	struct tables_header header;

	if (!cache_files_read(files, CACHE_TABLES, 0, &header, sizeof(header)) ||
	    memcmp(header.magic, TABLES_MAGIC, sizeof(header.magic)) != 0 ||
	    header.version != TABLES_VERSION || !header.shard_count ||
	    header.shard_count > MAX_SHARDS)
		return false;
	files->tables = header;
	return true;
}

uint64_t cache_files_bucket(const struct cache_files *files, const struct digest *digest)
{
	const struct tables_header *tables = &files->tables;
	uint64_t hash = digest_hash(digest, tables->seed);
	size_t shard = shard_number(hash, tables->shard_count);

	ASSERT(tables->shard_count);
	return table_offset(tables, shard) +
	       bucket_number(hash, tables->bucket_counts[shard]) * sizeof(slot_id);
}

/*
 * Reads the headers of a slot and of its extent. For an uncompressed block they lie within one
 * page, and copying all that is between them costs less than a second system call.
 */
static bool read_headers(const struct cache_files *files, slot_id id, struct extent *extent,
			 struct slot *slot)
{
	uint8_t page[BLOCK_BYTES];
	size_t distance = slot_offset(id) - extent_offset(id);

	if (distance >= sizeof(page))
		return cache_files_read(files, CACHE_ARENA, slot_offset(id), slot, sizeof(*slot)) &&
		       cache_files_read(files, CACHE_ARENA, extent_offset(id), extent,
					sizeof(*extent));
	if (!cache_files_read(files, CACHE_ARENA, extent_offset(id), page,
			      distance + sizeof(*slot)))
		return false;
	memcpy(extent, page, sizeof(*extent));
	memcpy(slot, page + distance, sizeof(*slot));
	return true;
}

const void *slot_check(const struct slot *slot, const void *stored, void *block)
{
	struct digest digest;

	ASSERT(slot->length <= BLOCK_BYTES);
	if (slot->length < BLOCK_BYTES) {
		if (LZ4_decompress_safe(stored, block, slot->length, BLOCK_BYTES) != BLOCK_BYTES)
			return NULL;
		stored = block;
	}
	digest_compute(stored, &digest);
	return digest_equal(&digest, &slot->digest) ? stored : NULL;
}

static void take_bytes(const struct cache_files *files, uint64_t offset, const struct slot *slot,
		       struct wanted_block *wanted)
{
	char stored[BLOCK_BYTES], expanded[BLOCK_BYTES];
	const void *block;

	if (slot->length > BLOCK_BYTES ||
	    !cache_files_read(files, CACHE_ARENA, offset, stored, slot->length))
		return;
	block = slot_check(slot, stored, expanded);
	if (block && wanted_accept_hashed(wanted, block, &slot->digest))
		wanted->kept = may_be_promised(slot);
}

void cache_files_find(const struct cache_files *files, struct wanted_block *wanted)
{
	struct extent extent;
	struct slot slot;
	slot_id id;

	if (!files->tables.shard_count ||
	    !cache_files_read(files, CACHE_TABLES, cache_files_bucket(files, wanted->digest), &id,
			      sizeof(id)))
		return;
	for (int left = MAX_CHAIN; id && left && read_headers(files, id, &extent, &slot);
	     left--, id = slot.chain) {
		if (digest_equal(&slot.digest, wanted->digest)) {
			take_bytes(files, bytes_offset(id, &extent), &slot, wanted);
			return;
		}
	}
}
