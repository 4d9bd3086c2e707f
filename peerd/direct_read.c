/*
 * Looks a block up in a mount's cache, without its locks. direct_read.h explains why that is safe.
 */
#include "peerd/direct_read.h"

#include <fcntl.h>
#include <lz4.h>
#include <sys/resource.h>

#include "common/sys/closer.h"

/*
 * A hash chain averages one slot. The walk is bounded since a chain that changes may form a loop.
 */
#define MAX_CHAIN 12

/* After a read has waited for swap, direct reads pause for this many times as long as it took. */
#define SWAP_PAUSE_FACTOR 100
#define MAX_SWAP_PAUSE (10 * SECOND)
#define QUICK (50 * MICROSECOND) /* a read this quick is no worse than asking the mount */

struct direct_reader {
	int fds[CACHE_FILES];
	struct tables_header tables; /* read again after a miss */
	nanoseconds resumes_at;
};

static bool read_at(const struct direct_reader *reader, enum cache_file file, uint64_t offset,
		    void *bytes, size_t length)
{
	return pread(reader->fds[file], bytes, length, (off_t)offset) == (ssize_t)length;
}

static bool read_tables(struct direct_reader *reader)
{
	struct tables_header header;

	if (!read_at(reader, CACHE_TABLES, 0, &header, sizeof(header)) ||
	    memcmp(header.magic, TABLES_MAGIC, sizeof(header.magic)) != 0 ||
	    header.version != TABLES_VERSION || !header.shard_count ||
	    header.shard_count > MAX_SHARDS)
		return false;
	reader->tables = header;
	return true;
}

static bool knows_arena(const struct direct_reader *reader)
{
	struct arena_header header;

	return read_at(reader, CACHE_ARENA, 0, &header, sizeof(header)) &&
	       !memcmp(header.magic, ARENA_MAGIC, sizeof(header.magic)) &&
	       header.version == ARENA_VERSION;
}

/* Only files in memory support F_GET_SEALS. Reading any other file could block the event loop. */
static bool is_memory(int fd)
{
	return fcntl(fd, F_GET_SEALS) >= 0;
}

struct direct_reader *direct_read_open(int fds[CACHE_FILES])
{
	struct direct_reader *reader = must_alloc(sizeof(*reader));
	bool usable = true;

	for (size_t i = 0; i < CACHE_FILES; i++) {
		reader->fds[i] = take_fd(&fds[i]);
		usable &= is_memory(reader->fds[i]);
	}
	if (usable && knows_arena(reader) && read_tables(reader))
		return reader;
	direct_read_close(reader);
	return NULL;
}

void direct_read_close(struct direct_reader *reader)
{
	if (reader)
		closer_take(reader->fds, CACHE_FILES);
	free(reader);
}

static uint64_t bucket_offset(const struct tables_header *tables, const struct digest *digest)
{
	uint64_t hash = digest_hash(digest, tables->seed);
	size_t shard = shard_number(hash, tables->shard_count);

	return table_offset(tables, shard) +
	       bucket_number(hash, tables->bucket_counts[shard]) * sizeof(slot_id);
}

/*
 * Reads the headers of a slot and of its extent. For an uncompressed block they lie within one
 * page, and copying all that is between them costs less than a second system call.
 */
static bool read_headers(const struct direct_reader *reader, slot_id id, struct extent *extent,
			 struct slot *slot)
{
	uint8_t page[BLOCK_BYTES];
	size_t distance = slot_offset(id) - extent_offset(id);

	if (distance >= sizeof(page))
		return read_at(reader, CACHE_ARENA, slot_offset(id), slot, sizeof(*slot)) &&
		       read_at(reader, CACHE_ARENA, extent_offset(id), extent, sizeof(*extent));
	if (!read_at(reader, CACHE_ARENA, extent_offset(id), page, distance + sizeof(*slot)))
		return false;
	memcpy(extent, page, sizeof(*extent));
	memcpy(slot, page + distance, sizeof(*slot));
	return true;
}

static void take_bytes(const struct direct_reader *reader, uint64_t offset, const struct slot *slot,
		       struct wanted_block *wanted)
{
	char stored[BLOCK_BYTES], expanded[BLOCK_BYTES];
	const bool compressed = slot->length < BLOCK_BYTES;

	if (slot->length > BLOCK_BYTES ||
	    !read_at(reader, CACHE_ARENA, offset, stored, slot->length))
		return;
	if (compressed &&
	    LZ4_decompress_safe(stored, expanded, slot->length, BLOCK_BYTES) != BLOCK_BYTES)
		return;
	if (wanted_accept(wanted, compressed ? expanded : stored))
		wanted->kept = may_be_promised(slot);
}

static void search(const struct direct_reader *reader, uint64_t bucket, struct wanted_block *wanted)
{
	struct extent extent;
	struct slot slot;
	slot_id id;

	if (!read_at(reader, CACHE_TABLES, bucket, &id, sizeof(id)))
		return;
	for (int left = MAX_CHAIN; id && left && read_headers(reader, id, &extent, &slot);
	     left--, id = slot.chain) {
		if (digest_equal(&slot.digest, wanted->digest)) {
			take_bytes(reader, bytes_offset(id, &extent), &slot, wanted);
			return;
		}
	}
}

static long sectors_read(void)
{
	struct rusage usage;

	return getrusage(RUSAGE_THREAD, &usage) ? 0 : usage.ru_inblock;
}

void direct_read_block(struct direct_reader *reader, struct wanted_block *wanted)
{
	const uint64_t bucket = bucket_offset(&reader->tables, wanted->digest);
	const nanoseconds began = monotonic_now();
	nanoseconds took;
	long sectors;

	if (began < reader->resumes_at)
		return;
	sectors = sectors_read();
	search(reader, bucket, wanted);
	/* The mount may have resized its table since we last read the header. */
	if (!wanted->found && read_tables(reader) &&
	    bucket_offset(&reader->tables, wanted->digest) != bucket)
		search(reader, bucket_offset(&reader->tables, wanted->digest), wanted);
	took = monotonic_now() - began;
	/* The files are in memory, so any input from a disk was from swap. */
	if (took > QUICK && sectors_read() != sectors)
		reader->resumes_at = began + took + MIN(took * SWAP_PAUSE_FACTOR, MAX_SWAP_PAUSE);
}
