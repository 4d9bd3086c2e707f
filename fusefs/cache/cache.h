/*
 * The content-addressed cache: digest -> bytes. It does no I/O, so a trace can drive it.
 * Every function may be called from any thread, with any other lock held.
 *
 * A cached block costs 85 bytes beyond its own: 65 in the arena's headers, 4 in the hash table and
 * 16 in the frequency sketch. While the cache fills, the last two are up to a quarter ahead.
 */
#pragma once

#include "cache/arena.h"

#define CACHE_BLOCK_OVERHEAD 85

struct cache;
struct quotas;

enum pace {
	PACE_SCATTERED,
	PACE_STREAM,	 /* part of a long sequential read */
	PACE_FIRST_PASS, /* the same, of blocks that are new to this reader */
	PACE_BACKUP,	 /* and it has gone on for more than the cache can hold */
};

/* Who asks for a block or brings one. */
struct cache_user {
	owner_id owner;
	unsigned int image; /* any number that tells images apart, for savings and limits */
	uint64_t limit;	    /* on that image's blocks; 0 is none */
	enum pace pace;
};

/* Keeps a block's bytes in place and unchanged until cache_unpin(). */
struct cache_pin {
	const void *bytes; /* compressed, if `length` is less than a block */
	uint32_t length;
	slot_id slot;
	uint32_t shard;
};

enum cache_arrival {
	ARRIVAL_READ,
	ARRIVAL_SPARE, /* written, or held by a guest: kept only while there is room, until read */
	ARRIVAL_RESCUED,
	ARRIVAL_FETCHED, /* read from a peer */
	ARRIVAL_YIELDED, /* the same, and that peer will keep it */
	ARRIVAL_WARMED,	 /* the operator asked for it */
};

/* What is known of a block in the guests. */
enum cache_hint {
	HINT_NONE,
	HINT_HELD,     /* a guest has it, so it goes first, unless it was rescued */
	HINT_RELEASED, /* no longer */
	HINT_RESCUED,  /* not for long */
};

struct cache_usage {
	uint64_t size;	/* as set */
	uint64_t limit; /* less while memory is short */
	uint64_t bytes; /* blocks, headers, tables, sketches and charges */
	uint64_t charged, memfd_bytes;
	uint64_t blocks; /* distinct blocks held */
	uint64_t compressed_blocks, slot_bytes;
	uint64_t saved_bytes; /* what a cache for each image would need on top, at least */
};

/* `largest_size` bounds later resizing. */
int cache_create(uint64_t size, uint64_t largest_size, struct cache **result);
void cache_destroy(struct cache *cache);

/* The descriptor of the blocks' memory. */
int cache_memory(const struct cache *cache);

/* Leaves that memory fit for another process. Only cache_destroy() may follow. */
void cache_seal(struct cache *cache);

/* Takes over the blocks of a sealed cache, if it is one. Call it before anything else. */
bool cache_adopt(struct cache *cache, int fd);

/* Starts the thread that calls cache_tend(), until cache_destroy(). */
int cache_start_maintenance(struct cache *cache);

/* Some of the work that requests leave behind: compressing and compacting. True if it did any. */
bool cache_tend(struct cache *cache);

void cache_use_compression(struct cache *cache, bool use);

struct quotas *cache_quotas(struct cache *cache);

/* Speeds up the reading of these blocks, by letting their misses in the processor's caches overlap.
 */
#define PREFETCH_BLOCKS 32
void cache_prefetch_digests(struct cache *cache, const struct digest *digests, size_t count);
void cache_prefetch_keys(struct cache *cache, const block_key *keys, size_t count);

/*
 * Pins those data blocks of a run that are here, and gives the others a pin without bytes. A miss
 * is counted now, for the offer that follows. A hit is counted by cache_end_read(), after the
 * reply.
 */
void cache_begin_reads(struct cache *cache, const struct content *contents, size_t count,
		       struct cache_user user, struct cache_pin *pins);

/* Notes the hit in the sketch and the recency list, and unpins the block. */
void cache_end_read(struct cache *cache, const struct cache_pin *pin, struct cache_user user);

/* Counts one read of the block, and pins it if it is here. */
bool cache_read(struct cache *cache, const struct digest *digest, struct cache_user user,
		struct cache_pin *pin);

/* The same for a read that has been counted already. */
bool cache_read_again(struct cache *cache, const struct digest *digest, struct cache_user user,
		      struct cache_pin *pin);

/* Counts a read whose digest was known only afterwards. */
void cache_count_read(struct cache *cache, const struct digest *digest, struct cache_user user);

/* The pinned block: in place, or expanded into `room`. NULL if its memory has been damaged. */
const void *cache_open_pin(const struct cache_pin *pin, void *room);

/* Copies the block if it is here. That is not counted as a use, and does not keep it longer. */
bool cache_copy(struct cache *cache, const struct digest *digest, void *block);

/* The reader will keep this block. If no other has read it, the slot is freed by the last unpin. */
void cache_hand_back(struct cache *cache, const struct cache_pin *pin, owner_id reader);

void cache_unpin(struct cache *cache, const struct cache_pin *pin);

/* Offers a block to the placement rule. The caller has computed `digest` from these very bytes. */
void cache_offer(struct cache *cache, const struct digest *digest, const void *block,
		 struct cache_user user, enum cache_arrival arrival);

/* Returns whether the block is here. */
bool cache_hint(struct cache *cache, block_key key, enum cache_hint hint);

/* True from the first time that there was no room until two thirds are free again. */
bool cache_is_full(struct cache *cache);

/* Keeps what was read last, as a page cache would, instead of what is read most. */
void cache_use_recency(struct cache *cache, bool use);

/* Bills memory that is held elsewhere to the cache's size. It may take up to half. */
bool cache_charge(struct cache *cache, size_t bytes);
void cache_refund(struct cache *cache, size_t bytes);
bool cache_is_overcharged(struct cache *cache);

/* Whether a charge can be refused for lack of room, and not only for a resize in progress. */
bool cache_is_crowded(struct cache *cache);

/* Shrinking keeps the blocks that are worth most. */
void cache_resize(struct cache *cache, uint64_t size);

/* Holds the cache below its size; UINT64_MAX lets go. If `urgent`, any blocks go, which is faster.
 */
void cache_set_ceiling(struct cache *cache, uint64_t ceiling, bool urgent);

/* Leaves this much of the size unused, up to half, for memory that the process needs elsewhere. */
void cache_set_overhead(struct cache *cache, uint64_t bytes);

/* Evicts what an image has beyond a limit. */
void cache_limit_image(struct cache *cache, unsigned int image, uint64_t limit);

void cache_drop(struct cache *cache);

/* The lower of size and ceiling. */
uint64_t cache_size(const struct cache *cache);
struct cache_usage cache_usage(struct cache *cache);
