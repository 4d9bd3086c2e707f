/*
 * The blocks that one guest was handed, and where in its RAM they are. The caller locks it.
 *
 * Entries are dense in one array, which also holds the buckets of two linear hash tables. So each
 * costs 44 bytes and at most a sixteenth more, and growth never stops to rehash. Removing an entry
 * moves the last one into its place; adding one may move the array.
 */
#pragma once

#include "guest/holders.h"

/* From 1 to the ledger's count. */
typedef uint32_t entry_id;

/* A guest's clock: one for each block that it is handed. It wraps. */
typedef uint32_t ticks;

/* An address, in pages. */
typedef uint64_t page_no;

/* How a scan comes upon an entry. */
enum filing {
	FILED_BY_PAGE,
	FILED_BY_FINGERPRINT, /* at most one entry for each fingerprint */
	FILED_BEHIND,	      /* another has its fingerprint, and is marked ambiguous */
};

struct entry {
	block_key key;
	uint64_t page : 44;	   /* 0 while unknown */
	uint64_t merged : 1;	   /* by KSM, when its page was last inspected */
	uint64_t filing : 2;	   /* enum filing */
	uint64_t pass : 8;	   /* the last sweep of RAM that began before it was handed */
	uint64_t missed_scans : 2; /* 0 while it is expected in RAM; else counts the scans since */
	uint64_t ambiguous : 1;	   /* its fingerprint is not enough to find it by */
	uint64_t rescue_tried : 1; /* it has been rescued, or is past that */
	uint64_t refuted : 1;	   /* a copy of its page had other bytes */
	uint64_t epoch : 4;	   /* see cache/feed.h */
	uint32_t fingerprint;
	ticks handed_at;
	entry_id next[2];
	entry_id older, newer;
};

/* All zeros but for `cache` and `seed` is an empty one. */
struct page_tracker {
	struct cache *cache; /* is charged for the memory */
	uint64_t seed;
	struct holders *holders; /* lists its keys under `number`, unless it is NULL */
	unsigned int number;
	struct entry_pair *pairs;
	uint32_t count, buckets, capacity;
	entry_id oldest, newest;
	entry_id cursor; /* for the caller, who moves it on; a new entry takes the place of 0 */
};

struct entry *tracker_entry(const struct page_tracker *tracker, entry_id id);

entry_id tracker_find_key(const struct page_tracker *tracker, block_key key);
entry_id tracker_find_page(const struct page_tracker *tracker, page_no page);
entry_id tracker_find_fingerprint(const struct page_tracker *tracker, uint32_t fingerprint);

/* The same for many keys, pages or fingerprints, in a fraction of the time for each. */
void tracker_find_keys(const struct page_tracker *tracker, const block_key *keys, entry_id *ids,
		       size_t count);
void tracker_find_filed(const struct page_tracker *tracker, enum filing filing,
			const uint64_t *values, entry_id *ids, size_t count);

/* Adds a key that is not there, as the newest and with no page. Returns 0 if memory is refused. */
entry_id tracker_add(struct page_tracker *tracker, block_key key, uint32_t fingerprint);

void tracker_make_newest(struct page_tracker *tracker, entry_id id);

/* Sets an entry's page, or clears it with 0, and files it accordingly. */
void tracker_place(struct page_tracker *tracker, entry_id id, page_no page);

/* Tells the cache's feed whether the entry has a page. Changes do so by themselves. */
void tracker_publish(struct page_tracker *tracker, entry_id id);

void tracker_remove(struct page_tracker *tracker, entry_id id);

/* Moves the entries to the result, and leaves the ledger empty. */
struct page_tracker tracker_take(struct page_tracker *tracker);

void tracker_clear(struct page_tracker *tracker);
