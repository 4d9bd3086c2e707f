/*
 * The disk tier: a content-addressed cache on a local disk, below the one in RAM. It outlives a
 * reboot, so guests that boot together afterwards need not go to shared storage.
 *
 * It holds only copies, and checks every block against its digest before serving it. So nothing in
 * it has to be consistent or durable, and each fault of its disk is just a miss. That is why it has
 * no journal, and orders none of its writes.
 *
 * Blocks are appended to segments of 4 MiB (writer.c), each with a table of contents (toc.h). A
 * catalog in memory (catalog.h) says where each block is, and is loaded from those tables. When
 * there is no free segment, the least used one is reused (segments.c). docs/design/disk-tier.md
 * compares this with the alternatives.
 *
 * Any thread may call these functions. All but tier_open() take NULL for a mount that has no tier.
 */
#pragma once

#include "cache/cache.h"
#include "common/base/log.h"

#define TIER_MIN_BYTES (16 * MIB)
#define TIER_MAX_BYTES (16384 * GIB)

struct tier;

struct tier_options {
	const char *directory;
	const char *mount_point; /* which the directory must not be under */
	uint64_t size;
	uint64_t shared_size; /* how much of it is announced to peers */
};

/* Returns the memory that a tier of this size takes out of cache_size. */
uint64_t tier_memory_for(uint64_t size);

/* Returns at most how much of a segment a block takes, if it compresses to `length`. */
uint64_t tier_cost_of(size_t length);

/* Returns the size of a tier that holds blocks of this total cost, with some room to spare. */
uint64_t tier_size_for(uint64_t cost);

/*
 * Starts the tier's thread, which opens the files and loads the catalog. The catalog may take half
 * of the cache, and the tier stays smaller than its size if that is too little.
 */
int tier_open(struct tier_options options, struct cache *cache, struct tier **result);

/*
 * Waits briefly until the files are open. It fails only if another mount has the directory, since
 * the mount works without its tier after any other fault.
 */
int tier_await_open(struct tier *tier, struct error_text *error_text);

/* Writes what is queued, with `durably` so that it survives a power cut, and frees the tier. */
void tier_close(struct tier *tier, bool durably);

/* Limits the bytes that are written in a second; 0 is no limit. */
void tier_set_rate(struct tier *tier, uint64_t rate);

/* Whether it probably has the block. This does no I/O. */
bool tier_has(struct tier *tier, const struct digest *digest);

/* Reads of the tier's disk that were given up on, and are still in flight. */
struct late_reads;

/*
 * Reads the blocks that are not `found` yet, and sets `found` for each that matches its digest. It
 * gives up on a disk that is slow, and then returns the reads that are still in flight, or else
 * NULL. Pass the result to tier_await_late() once nobody waits for the caller any more.
 */
struct late_reads *tier_fetch(struct tier *tier, struct wanted_block *blocks, size_t count);
void tier_await_late(struct late_reads **late);

/* Records how long a read from storage took. A tier that is far slower is passed over. */
void tier_note_storage(struct tier *tier, nanoseconds time);

enum tier_use {
	TIER_BACKUP, /* admitted only while there is room, and not counted as a use */
	TIER_READ,
	TIER_WARM, /* always admitted */
};

/*
 * Counts a use of the block, and queues a copy for writing if the tier lacks it and admits it. It
 * never waits: if the queue is full, the block is skipped.
 */
void tier_offer(struct tier *tier, const struct digest *digest, const void *block,
		enum tier_use use);

/* Like tier_offer() with TIER_WARM, for a block that it has. Returns false for any other. */
bool tier_keep(struct tier *tier, const struct digest *digest);

/*
 * Call this before reading so many blocks from storage. A stream that is somewhat faster than the
 * tier's disk would overflow the queue, and leave holes all over its copy. So while the tier has
 * room and its disk is quick, a large read waits some milliseconds for the queue.
 */
void tier_pace(struct tier *tier, size_t blocks);

/* Waits briefly for room in the queue. Returns false if it is worth waiting longer. */
bool tier_await_room(struct tier *tier);

/*
 * tier_sync() makes the queued blocks durable, and tier_drop() deletes all blocks. Each returns
 * false if the disk does not answer.
 */
bool tier_sync(struct tier *tier);
bool tier_drop(struct tier *tier);

/*
 * Writes what is queued, and then leaves the disk alone until tier_resume(), so that tier_close()
 * cannot keep guests waiting. Returns false if the disk does not answer.
 */
bool tier_quiesce(struct tier *tier);
void tier_resume(struct tier *tier);

enum tier_state {
	TIER_OFF,
	TIER_OPENING,
	TIER_LOADING,
	TIER_READY,
	TIER_UNUSABLE,
};

struct tier_usage {
	enum tier_state state;
	const char *trouble;  /* NULL, or a constant phrase that follows "the disk tier" */
	uint64_t size, limit; /* as configured, and as far as memory and the disk allow */
	uint64_t bytes;	      /* of the segments that are in use */
	uint64_t blocks, memory_bytes;
};
struct tier_usage tier_usage(struct tier *tier);
