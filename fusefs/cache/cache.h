/*
 * The content-addressed cache, which maps a digest to a block's bytes. It does no I/O, so a trace
 * can drive it. Unless its comment says otherwise, every function may be called from any thread,
 * with any other lock held. docs/design/cache.md gives an overview.
 *
 * A cached block costs 85 bytes beyond its own: 65 in the arena's headers, 4 in the hash table and
 * 16 in the frequency sketch. While the cache fills, the last two grow up to a quarter ahead of the
 * content.
 */
#pragma once

#include "cache/arena.h"

#define CACHE_BLOCK_OVERHEAD 85

struct cache;
struct quotas;

/* The access pattern that a read belongs to. Each is more like a one-off scan than the last. */
enum pace {
	PACE_SCATTERED,
	PACE_STREAM,	 /* part of a long sequential read */
	PACE_FIRST_PASS, /* a stream of blocks that are new to this reader */
	PACE_BACKUP,	 /* a first pass that is longer than the cache can hold */
};

/* The process and image on whose behalf a block is read or offered. */
struct cache_user {
	owner_id owner;
	unsigned int image; /* any number that tells images apart, for savings and limits */
	uint64_t limit;	    /* most bytes that the image may have cached; 0 for no limit */
	enum pace pace;
};

/* Keeps a block's bytes in place and unchanged until cache_unpin(). */
struct cache_pin {
	const void *bytes; /* compressed, if `length` is less than a block */
	uint32_t length;
	slot_id slot;
	uint32_t shard;
};

/* Why a block is offered to the cache, which decides how readily it is admitted. */
enum cache_arrival {
	ARRIVAL_READ,
	ARRIVAL_SPARE, /* written, or held by a guest: kept only while there is room, until read */
	ARRIVAL_RESCUED,
	ARRIVAL_FETCHED, /* read from a peer */
	ARRIVAL_YIELDED, /* read from a peer that has promised to keep it */
	ARRIVAL_WARMED,	 /* the operator asked for it to be cached */
};

/* What guest tracking has found out about a cached block. */
enum cache_hint {
	HINT_NONE,
	HINT_HELD,     /* a guest has it, so it is evicted first, unless it was rescued */
	HINT_RELEASED, /* the guest no longer has it */
	HINT_RESCUED,  /* the guest is about to evict it */
};

struct cache_usage {
	uint64_t size;	/* cache_size as configured */
	uint64_t limit; /* the size in force, which is lower while memory is short */
	uint64_t bytes; /* blocks, headers, tables, sketches and charges */
	uint64_t charged, memfd_bytes;
	bool adopting;
	uint64_t unadopted_bytes; /* of `bytes`, what is left of earlier workers' caches */
	uint64_t blocks;	  /* distinct blocks held */
	uint64_t compressed_blocks, slot_bytes;
	uint64_t saved_bytes; /* the least that separate caches for each image would need on top */
};

/* `largest_size` bounds later resizing. */
int cache_create(uint64_t size, uint64_t largest_size, struct cache **result);

/* Frees the memory even if another process has its descriptors. */
void cache_destroy(struct cache *cache);

/* Starts the maintenance thread, which calls cache_tend() until the cache is destroyed. */
int cache_start_maintenance(struct cache *cache);

/* Does one round of compression and compaction. Returns whether there was any work. */
bool cache_tend(struct cache *cache);

void cache_use_compression(struct cache *cache, bool use);

struct quotas *cache_quotas(struct cache *cache);

/*
 * These prefetch what a lookup of up to PREFETCH_BLOCKS blocks will touch, so that the misses in
 * the processor's caches overlap.
 */
#define PREFETCH_BLOCKS 32
void cache_prefetch_digests(struct cache *cache, const struct digest *digests, size_t count);
void cache_prefetch_keys(struct cache *cache, const block_key *keys, size_t count);

/*
 * Looks up a run of blocks, and pins the data blocks that are cached. Every other block gets a pin
 * whose `bytes` is NULL. A miss is counted in the sketch now, because the cache_offer() that
 * follows depends on the count. A hit is counted by cache_end_read(), so that the reply does not
 * wait for it.
 */
void cache_begin_reads(struct cache *cache, const struct content *contents, size_t count,
		       struct cache_user user, struct cache_pin *pins);

/* Notes the hit in the sketch and the recency list, and unpins the block. */
void cache_end_read(struct cache *cache, const struct cache_pin *pin, struct cache_user user);

/* Counts one read of the block, and pins it if it is here. */
bool cache_read(struct cache *cache, const struct digest *digest, struct cache_user user,
		struct cache_pin *pin);

/* Like cache_read(), for a read that has been counted already. */
bool cache_read_again(struct cache *cache, const struct digest *digest, struct cache_user user,
		      struct cache_pin *pin);

/* Counts a read whose digest was known only afterwards. */
void cache_count_read(struct cache *cache, const struct digest *digest, struct cache_user user);

/*
 * Returns the pinned block's bytes, either in place or decompressed into `room`, which must hold a
 * block. Returns NULL if they do not decompress, which means that memory has been damaged.
 */
const void *cache_open_pin(const struct cache_pin *pin, void *room);

/* Copies the block if it is cached. This changes neither its read count nor its recency. */
bool cache_copy(struct cache *cache, const struct digest *digest, void *block);

/*
 * Says that the reading guest will cache this block itself. If the block is charged to that guest
 * and no other process has read it, it leaves the cache, and the last unpin frees its slot.
 * Returns whether it has left.
 */
bool cache_hand_back(struct cache *cache, const struct cache_pin *pin, owner_id reader);

void cache_unpin(struct cache *cache, const struct cache_pin *pin);

/*
 * Offers a block to the admission policy, which may refuse it. The cache does not check `digest`,
 * so the caller must have computed it from these very bytes.
 */
void cache_offer(struct cache *cache, const struct digest *digest, const void *block,
		 struct cache_user user, enum cache_arrival arrival);

/* Applies the hint to a block, and returns whether that block is cached. */
bool cache_hint(struct cache *cache, block_key key, enum cache_hint hint);

/*
 * True from the first time that a block found no room, until two thirds are free or the limit is
 * raised.
 */
bool cache_is_full(struct cache *cache);

/* Switches to plain LRU, as in a page cache, in place of TinyLFU-style admission. */
void cache_use_recency(struct cache *cache, bool use);

/*
 * Counts memory that is allocated elsewhere against cache_size, and shrinks the arena to match.
 * Charges may take up to half of the cache; cache_charge() returns false if it refuses one. The
 * cache is overcharged if it has since shrunk so far that they exceed half.
 */
bool cache_charge(struct cache *cache, size_t bytes);
void cache_refund(struct cache *cache, size_t bytes);
bool cache_is_overcharged(struct cache *cache);

/*
 * Whether charges are near their bound. If not, a small charge was refused only because a resize
 * was in progress.
 */
bool cache_is_crowded(struct cache *cache);

/* Sets cache_size. Shrinking evicts in the usual order, and is done before this returns. */
void cache_resize(struct cache *cache, uint64_t size);

/*
 * Caps the cache below its size while memory is short; UINT64_MAX lifts the cap. With `urgent`,
 * whole extents are dropped whatever they hold, which is faster than evicting in order.
 */
void cache_set_ceiling(struct cache *cache, uint64_t ceiling, bool urgent);

/* Leaves this much of the size unused, up to half, for memory that the process needs elsewhere. */
void cache_set_overhead(struct cache *cache, uint64_t bytes);

/* Counts memory that is allocated elsewhere, and never given back, against cache_size. */
void cache_set_aside(struct cache *cache, uint64_t bytes);

/* Evicts an image's blocks until they take at most `limit` bytes. */
void cache_limit_image(struct cache *cache, unsigned int image, uint64_t limit);

/* Evicts every block, and forgets all read counts. */
void cache_drop(struct cache *cache);

/* Returns the size in force, which is the lower of cache_size and the ceiling. */
uint64_t cache_size(const struct cache *cache);
struct cache_usage cache_usage(struct cache *cache);
