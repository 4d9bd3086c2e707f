/*
 * Every counter of a mount, declared once. Counters start at zero when it is mounted, only grow,
 * and carry over from one worker to the next.
 */
#pragma once

#include "common/base/util.h"

/*
 * Each row has an identifier, the counter's path in `status --json`, and the help text of its
 * metric. The first six rows must be in the order of enum read_source.
 */
#define COUNTERS(X)                                                                      \
	X(READ_ZERO, "read_bytes.zero", READ_HELP)                                       \
	X(READ_CACHE, "read_bytes.cache", READ_HELP)                                     \
	X(READ_GUEST, "read_bytes.guest", READ_HELP)                                     \
	X(READ_DISK, "read_bytes.disk", READ_HELP)                                       \
	X(READ_PEER, "read_bytes.peer", READ_HELP)                                       \
	X(READ_STORAGE, "read_bytes.storage", READ_HELP)                                 \
	X(WRITE_BYTES, "write_bytes", "Written or copied through the mount")             \
	X(STORAGE_ERRORS, "storage_errors", "Reads, writes and flushes that failed")     \
	X(CACHE_ADMITTED, "cache.admitted", "Blocks that were let in")                   \
	X(CACHE_REFUSED, "cache.refused", "Blocks that were turned away")                \
	X(CACHE_EVICTED, "cache.evicted", "Blocks that were displaced")                  \
	X(CACHE_ADOPTED, "cache.adopted", "Blocks taken over from an earlier worker")    \
	X(CACHE_SHRINKS, "cache.shrinks", "Times that memory was short")                 \
	X(DEDUP_READ_BYTES, "dedup.read_bytes", "Reads saved by another image's")        \
	X(DISK_ADMITTED, "disk.admitted", "Blocks that the disk tier has stored")        \
	X(DISK_REFUSED, "disk.refused", "Blocks that the full tier turned away")         \
	X(DISK_SKIPPED, "disk.skipped", "Blocks that it could not write in time")        \
	X(DISK_EVICTED, "disk.evicted", "Blocks that were displaced from it")            \
	X(DISK_WRITTEN_BYTES, "disk.written_bytes", "Written to its disk")               \
	X(DISK_ERRORS, "disk.errors", "Its failed or late I/O, and damage found")        \
	X(PEER_SERVED, "peer.served_bytes", "Sent to other mounts")                      \
	X(PEER_WRONG_BLOCKS, "peer.wrong_blocks", "Blocks that failed their check")      \
	X(PEER_DIGESTS_TAKEN, "peer.digests_taken", "Digests that peers supplied")       \
	X(PEER_DIGESTS_WRONG, "peer.digests_wrong", "Digests that storage contradicted") \
	X(PEER_PROOFS_FAILED, "peer.proofs_failed", "Peers' files not proven the same")  \
	X(PEER_YIELDED, "peer.yielded_blocks", "Blocks left to a peer")                  \
	X(PEER_LENT, "peer.lent_blocks", "Blocks passed on for a lender")                \
	X(INDEX_COMMITS, "index.commits", "Batches of digests stored")                   \
	X(INDEX_WRITE_INTENTS, "index.marks", "Synced marks before writes")              \
	X(INDEX_INVALIDATED, "index.voided", "Changes behind the mount")                 \
	X(INDEX_STALE, "index.stale", "Changes that moved no timestamp")                 \
	X(INDEX_TOUCHES, "index.touches", "Moved times of immutable images")             \
	X(INDEX_BROKEN_PROMISES, "index.broken_promises", "Changed immutable images")    \
	X(INDEX_AUTO_BYTES, "index.auto_read_bytes", "Read by background indexing")      \
	X(INDEX_ERRORS, "index.errors", "Failed writes and damage found")

#define READ_HELP "Read, by where the bytes came from"

#define COUNTER_ENUMERATOR(identifier, name, help) COUNTER_##identifier,
enum counter {
	COUNTERS(COUNTER_ENUMERATOR) COUNTER_COUNT
};

/* Where the bytes of a read came from. */
enum read_source {
	SOURCE_ZERO,
	SOURCE_CACHE,
	SOURCE_GUEST,
	SOURCE_DISK, /* the disk tier */
	SOURCE_PEER,
	SOURCE_STORAGE,
	SOURCE_COUNT,
};

static inline enum counter source_counter(enum read_source source)
{
	return (enum counter)(COUNTER_READ_ZERO + source);
}

const char *source_name(enum read_source source);

/*
 * Each thread counts in one of several stripes, which are separate cache lines, so that cores
 * seldom contend. counter_stripe() returns the calling thread's stripe.
 */
#define COUNTER_STRIPES 32
size_t counter_stripe(void);

void counter_add(enum counter counter, uint64_t amount);
uint64_t counter_value(enum counter counter);
const char *counter_name(enum counter counter);

/* The names of all counters in order, each ended by a NUL. */
extern const char counter_names[];
extern const size_t counter_names_bytes;

/*
 * Moves the counters into a memfd, and returns its descriptor or a negative errno. Call it before
 * anything is counted, since earlier counts are lost.
 */
int counters_share(void);

/*
 * Adds the counts in another worker's memfd, whose counter_names are `names`. Counters are matched
 * by name, so that worker may be of another version.
 */
void counters_inherit(int fd, const char *names, size_t length);
