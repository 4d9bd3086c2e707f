/*
 * The page tracker records which blocks one guest was handed, and in which pages of its RAM they
 * are. It has no lock of its own; callers hold the guest's.
 *
 * An entry can be reached in three ways, one for each kind of user:
 *
 *   by key                   a miss asks whether the guest holds a block;
 *   by page or fingerprint   a scan asks which block a page had, or which it has now;
 *   by age                   a rescue walks a list from the oldest block to the newest.
 *
 * The two lookups are hash tables. An entry needs finding by its fingerprint only while its page is
 * unknown, so pages and fingerprints share the second table, and `filing` says which of them an
 * entry is under.
 *
 * There is an entry for each block in each guest's page cache, and they are charged to cache_size,
 * so they are kept small. They lie densely in one array and refer to each other by 32-bit IDs, and
 * the same array holds the tables' buckets, one of each for every two entries. An entry thus costs
 * 44 bytes, and at most a sixteenth more in spare capacity. The tables use linear hashing, which
 * splits or merges one bucket at a time, so no request ever waits for a whole table to be rehashed.
 *
 * The price is that neither IDs nor pointers are stable. Removing an entry moves the last one into
 * its position, and adding or removing one may move the array. Code that drops the lock must
 * remember a key, and look it up again.
 */
#pragma once

#include "guest/holders.h"

/* An entry's position in the array, from 1 to the tracker's count. 0 means no entry. */
typedef uint32_t entry_id;

/* A guest's clock, which advances by one for each block that it is handed. It wraps. */
typedef uint32_t ticks;

/* A virtual address in the guest's process, divided by the page size. */
typedef uint64_t page_no;

/* What an entry is filed under in the second hash table, which scans use. */
enum filing {
	FILED_BY_PAGE,
	FILED_BY_FINGERPRINT, /* at most one entry for each fingerprint */
	FILED_BEHIND,	      /* another entry has its fingerprint; both are marked ambiguous */
};

/* Sweeps are numbered modulo this in an entry. */
#define PASS_MODULUS 128

struct entry {
	block_key key;
	uint64_t page : 44;	   /* 0 while unknown */
	uint64_t merged : 1;	   /* by KSM, when its page was last inspected */
	uint64_t filing : 2;	   /* enum filing */
	uint64_t pass : 7;	   /* the last sweep of RAM that began before it was handed */
	uint64_t uncached : 1;	   /* the cache left it to the guest, so finding it needs no hint */
	uint64_t missed_scans : 2; /* 0 while expected in RAM; after that it counts scans */
	uint64_t ambiguous : 1;	   /* its fingerprint is not enough to find it by */
	uint64_t rescue_tried : 1; /* a rescue has dealt with it, successfully or not */
	uint64_t refuted : 1;	   /* a copy of its page had other bytes */
	uint64_t epoch : 4;	   /* see cache/feed.h */
	uint32_t fingerprint;
	ticks handed_at;
	entry_id next[2]; /* the hash chains of the two tables */
	entry_id older, newer;
};

/* An empty tracker is all zeros, except for `cache` and `seed`. */
struct page_tracker {
	struct cache *cache; /* is charged for the memory */
	uint64_t seed;
	struct holders *holders; /* if not NULL, every key is also listed there under `number` */
	unsigned int number;
	struct entry_pair *pairs;
	uint32_t count, buckets, capacity;
	entry_id oldest, newest;
	/*
	 * A position in the list by age, which the caller advances. It moves on to the next newer
	 * entry if its own leaves that position. While it is 0, the next entry to become the newest
	 * takes it.
	 */
	entry_id cursor;
};

/* The pointer is valid until an entry is added or removed. */
struct entry *tracker_entry(const struct page_tracker *tracker, entry_id id);

/* These return 0 if there is no such entry. */
entry_id tracker_find_key(const struct page_tracker *tracker, block_key key);
entry_id tracker_find_page(const struct page_tracker *tracker, page_no page);
entry_id tracker_find_fingerprint(const struct page_tracker *tracker, uint32_t fingerprint);

/* Look up many keys, pages or fingerprints at once, which is several times faster for each. */
void tracker_find_keys(const struct page_tracker *tracker, const block_key *keys, entry_id *ids,
		       size_t count);
void tracker_find_filed(const struct page_tracker *tracker, enum filing filing,
			const uint64_t *values, entry_id *ids, size_t count);

/* Prefetches what the next `count` removals will touch besides the removed entries. */
#define MAX_PREFETCHED_REMOVALS 32
void tracker_prefetch_removals(const struct page_tracker *tracker, size_t count);

/*
 * Adds a key that is not tracked yet, as the newest entry and with no page. Returns its ID, or 0 if
 * the memory is refused.
 */
entry_id tracker_add(struct page_tracker *tracker, block_key key, uint32_t fingerprint);

void tracker_make_newest(struct page_tracker *tracker, entry_id id);

/* Sets an entry's page, or clears it with 0, and files it accordingly. */
void tracker_set_page(struct page_tracker *tracker, entry_id id, page_no page);

/* Tells the cache's feed whether the entry has a page. Placing and removing do so themselves. */
void tracker_publish(struct page_tracker *tracker, entry_id id);

void tracker_remove(struct page_tracker *tracker, entry_id id);

/*
 * Moves all entries to the result and leaves the tracker empty, so that they can be released
 * without the lock.
 */
struct page_tracker tracker_take(struct page_tracker *tracker);

/* Removes all entries and frees their memory. */
void tracker_clear(struct page_tracker *tracker);
