/*
 * Reads blocks from the memory of another process's cache: peerd from a running mount's, and a
 * worker from its predecessor's.
 *
 * Whatever is read may be stale, torn or made up. The hash tables and slot headers therefore only
 * say where to look, and a block is accepted only once the copied bytes match its digest. If
 * anything goes wrong the result is a miss.
 *
 * The files are read with pread() and not mapped, although that takes several system calls for each
 * block. Touching a hole through a mapping would allocate memory for it, and a file that shrinks
 * would kill the reader with SIGBUS.
 */
#pragma once

#include "common/block/cache_layout.h"

struct cache_files {
	int fds[CACHE_FILES];
	struct tables_header tables; /* zeros until cache_files_read_tables() has succeeded */
};

/* A hash chain averages one slot. Walks are bounded since a chain that changes may form a loop. */
#define MAX_CHAIN 12

/* Returns whether all of the bytes were there. */
bool cache_files_read(const struct cache_files *files, enum cache_file file, uint64_t offset,
		      void *bytes, size_t length);

/* Reads the tables' header. Returns false, and keeps the old one, unless it is of our version. */
bool cache_files_read_tables(struct cache_files *files);

/* Returns the offset of a block's bucket in the tables' file. */
uint64_t cache_files_bucket(const struct cache_files *files, const struct digest *digest);

/*
 * Expands a slot's bytes into `block` if they are compressed, and returns the block if it matches
 * the slot's digest, or else NULL. `slot` and `stored` must be private copies.
 */
const void *slot_check(const struct slot *slot, const void *stored, void *block);

/*
 * If the block is found, copies it to its destination and sets `found`, and also `kept` if its
 * cache may promise to keep it.
 */
void cache_files_find(const struct cache_files *files, struct wanted_block *wanted);
