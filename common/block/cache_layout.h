/*
 * The layout of a mount's cache in its two memfds: the arena, which holds the blocks, and the hash
 * tables that find them.
 *
 * The arena is an array of extents. An extent starts with its own header and the headers of its
 * slots, and the slots' data follows, all of one size.
 *
 * Other processes read this memory: the next worker to adopt its blocks, and peerd to serve them.
 * So it contains offsets and no pointers, and a change here or to key_hash() that would mislead
 * them needs a new version number.
 */
#pragma once

#include "common/block/digest.h"

#define ARENA_MAGIC "vmcachefs arena"
#define TABLES_MAGIC "vmcachefs table"
#define ARENA_VERSION 1
#define TABLES_VERSION 1

#define EXTENT_BYTES (256 * KIB)
#define POSITION_BITS 10
#define MAX_SHARDS 64

/* An extent's number, with a position in that extent in the low POSITION_BITS. 0 means no slot. */
typedef uint32_t slot_id;

/* Identifies whose quota a slot is charged to. */
typedef uint16_t owner_id;
#define NO_OWNER ((owner_id)0)

/* Extent 0 holds only this. */
struct arena_header {
	char magic[16];
	uint32_t version, extent_bytes, header_bytes, extent_count;
	/*
	 * Always 0 here. A worker of the first release sets it when it retires, after it has put
	 * each slot's read count in `epoch`. It adopts no arena in which this is 0.
	 */
	uint32_t sealed_extents;
};

/* An extent's header. It occupies the space of slot header 0, so positions count from 1. */
struct extent {
	uint32_t bytes;	     /* up to EXTENT_BYTES */
	uint32_t data_start; /* from the start of the extent */
	uint32_t slot_bytes, capacity, used;
	slot_id free_slots;
	uint32_t previous, next; /* among the extents of this size that have a free slot */
	/* The extent is being emptied so that its memory can be freed. */
	bool doomed;
};

enum slot_list {
	LIST_NONE,  /* out of the table, and freed by its last unpin */
	LIST_SPARE, /* kept only because there is room; the first to go */
	LIST_MAIN,  /* competes for space by its frequency of use */
	LIST_COUNT,
};

enum slot_flag {
	SLOT_RESCUED = 1,  /* a guest is about to evict it, so that guest's copy does not count */
	SLOT_STREAMED = 2, /* only a long sequential read has used it, so it is not worth lending */

	/* The state of the agreement with peers on who keeps the block; see cache/sharing.h. */
	SLOT_PROPOSED = 4,
	SLOT_YIELDED = 8,
	SLOT_PROMISED = 16,

	SLOT_SHARED = 32, /* read by a process other than the one that brought it in */
	SLOT_TRIED = 64,  /* compressed, or found not to be worth compressing */
	SLOT_HOT = 128,	  /* left uncompressed because it is read often */
};

/* The header of one cached block. */
struct slot {
	struct digest digest;
	uint64_t sharers;     /* a bit for each image that has used the block */
	slot_id chain;	      /* the next slot in its hash bucket, or in the free list */
	slot_id older, newer; /* in a recency list */
	uint16_t pins;
	uint16_t image;	 /* the image whose limit it counts against */
	uint16_t length; /* 0 if free; less than BLOCK_BYTES if the data is an LZ4 block */
	owner_id owner;
	uint8_t list;
	uint8_t flags;
	uint8_t epoch : 4; /* see cache/feed.h */
	uint8_t reads : 4; /* its count in the sketch when it was last read, for the next worker */
	uint8_t home;	   /* the number of its shard plus 1; constant while it is allocated */
};

/*
 * The start of the tables' memfd. Each shard then has `table_bytes` for its buckets, at
 * table_offset(). A bucket holds the id of the first slot in its chain.
 */
struct tables_header {
	char magic[16];
	uint32_t version, shard_count; /* a power of two */
	uint64_t seed, table_bytes;
	uint32_t bucket_counts[MAX_SHARDS];
};

_Static_assert(sizeof(struct slot) == 64, "slot headers are part of the format");
_Static_assert(sizeof(struct extent) <= sizeof(struct slot), "an extent's header is a slot's");

static inline uint32_t position_of(slot_id id)
{
	return id & ((1 << POSITION_BITS) - 1);
}

static inline uint64_t extent_offset(slot_id id)
{
	return (id >> POSITION_BITS) * EXTENT_BYTES;
}

static inline uint64_t slot_offset(slot_id id)
{
	return extent_offset(id) + position_of(id) * sizeof(struct slot);
}

static inline uint64_t bytes_offset(slot_id id, const struct extent *extent)
{
	return extent_offset(id) + extent->data_start +
	       (uint64_t)(position_of(id) - 1) * extent->slot_bytes;
}

static inline size_t shard_number(uint64_t hash, uint32_t shard_count)
{
	return hash & (shard_count - 1);
}

static inline size_t bucket_number(uint64_t hash, uint32_t bucket_count)
{
	return (hash >> 32) * bucket_count >> 32;
}

static inline uint64_t table_offset(const struct tables_header *header, size_t shard)
{
	return (shard + 1) * header->table_bytes;
}

/* Returns whether a peer may be told that this host will keep the block. */
static inline bool may_be_promised(const struct slot *slot)
{
	return slot->list == LIST_MAIN && !(slot->flags & (SLOT_YIELDED | SLOT_PROPOSED));
}

/* The descriptors that a mount gives its peerd, in this order. */
enum cache_file {
	CACHE_ARENA,
	CACHE_TABLES,
	CACHE_FILES,
};
