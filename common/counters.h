/* Every counter of a mount, declared once. They only grow, and start from zero at each mount. */
#pragma once

#include "common/util.h"

/* Identifier and place in `status --json`. The first five follow enum read_source. */
#define COUNTERS(X)                                 \
	X(READ_ZERO, "read_bytes.zero")             \
	X(READ_CACHE, "read_bytes.cache")           \
	X(READ_GUEST, "read_bytes.guest")           \
	X(READ_PEER, "read_bytes.peer")             \
	X(READ_STORAGE, "read_bytes.storage")       \
	X(WRITE_BYTES, "write_bytes")               \
	X(STORAGE_ERRORS, "storage_errors")         \
	X(CACHE_ADMITTED, "cache.admitted")         \
	X(CACHE_REFUSED, "cache.refused")           \
	X(CACHE_EVICTED, "cache.evicted")           \
	X(CACHE_SHRINKS, "cache.shrinks")           \
	X(DEDUP_READ_BYTES, "dedup.read_bytes")     \
	X(PEER_SERVED, "peer.served_bytes")         \
	X(PEER_WRONG_BLOCKS, "peer.wrong_blocks")   \
	X(PEER_DIGESTS_TAKEN, "peer.digests_taken") \
	X(PEER_DIGESTS_WRONG, "peer.digests_wrong") \
	X(PEER_YIELDED, "peer.yielded_blocks")      \
	X(PEER_LENT, "peer.lent_blocks")            \
	X(INDEX_COMMITS, "index.commits")           \
	X(INDEX_MARKS, "index.marks")               \
	X(INDEX_VOIDED, "index.voided")             \
	X(INDEX_STALE, "index.stale")               \
	X(INDEX_ERRORS, "index.errors")

#define COUNTER_ENUMERATOR(identifier, name) COUNTER_##identifier,
enum counter {
	COUNTERS(COUNTER_ENUMERATOR) COUNTER_COUNT
};

/* Where the bytes of a read came from. */
enum read_source {
	SOURCE_ZERO,
	SOURCE_CACHE,
	SOURCE_GUEST,
	SOURCE_PEER,
	SOURCE_STORAGE,
	SOURCE_COUNT,
};

static inline enum counter source_counter(enum read_source source)
{
	return (enum counter)(COUNTER_READ_ZERO + source);
}

void counter_add(enum counter counter, uint64_t amount);
uint64_t counter_value(enum counter counter);
const char *counter_name(enum counter counter);

/* All names, each ended by a NUL. */
extern const char counter_names[];
extern const size_t counter_names_bytes;

/* Before anything is counted: moves the counters into a file, and returns its descriptor. */
int counters_share(void);

/* Adds those in another process's file, which has these names. */
void counters_inherit(int fd, const char *names, size_t length);
