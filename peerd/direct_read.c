/*
 * Looks a block up in a mount's cache, without its locks. direct_read.h explains why that is safe.
 */
#include "peerd/direct_read.h"

#include <fcntl.h>
#include <sys/resource.h>

#include "common/block/cache_files.h"
#include "common/sys/closer.h"

/* After a read has waited for swap, direct reads pause for this many times as long as it took. */
#define SWAP_PAUSE_FACTOR 100
#define MAX_SWAP_PAUSE (10 * SECOND)
#define QUICK (50 * MICROSECOND) /* a read this quick is no worse than asking the mount */

struct direct_reader {
	struct cache_files files;
	nanoseconds resumes_at;
};

static bool knows_arena(const struct direct_reader *reader)
{
	struct arena_header header;

	return cache_files_read(&reader->files, CACHE_ARENA, 0, &header, sizeof(header)) &&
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
		reader->files.fds[i] = take_fd(&fds[i]);
		usable &= is_memory(reader->files.fds[i]);
	}
	if (usable && knows_arena(reader) && cache_files_read_tables(&reader->files))
		return reader;
	direct_read_close(reader);
	return NULL;
}

void direct_read_close(struct direct_reader *reader)
{
	if (reader)
		closer_take(reader->files.fds, CACHE_FILES);
	free(reader);
}

static long sectors_read(void)
{
	struct rusage usage;

	return getrusage(RUSAGE_THREAD, &usage) ? 0 : usage.ru_inblock;
}

void direct_read_block(struct direct_reader *reader, struct wanted_block *wanted)
{
	const uint64_t bucket = cache_files_bucket(&reader->files, wanted->digest);
	const nanoseconds began = monotonic_now();
	nanoseconds took;
	long sectors;

	if (began < reader->resumes_at)
		return;
	sectors = sectors_read();
	cache_files_find(&reader->files, wanted);
	/* The mount may have resized its table since we last read the header. */
	if (!wanted->found && cache_files_read_tables(&reader->files) &&
	    cache_files_bucket(&reader->files, wanted->digest) != bucket)
		cache_files_find(&reader->files, wanted);
	took = monotonic_now() - began;
	/* The files are in memory, so any input from a disk was from swap. */
	if (took > QUICK && sectors_read() != sectors)
		reader->resumes_at = began + took + MIN(took * SWAP_PAUSE_FACTOR, MAX_SWAP_PAUSE);
}
