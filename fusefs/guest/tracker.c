/* The page tracker's array, hash tables and list by age. tracker.h explains the design. */
#include "guest/tracker.h"

#include "cache/sharing.h"

enum table {
	BY_KEY,
	BY_FILING,
	TABLES,
};

/* The array's element. Each two entries bring one bucket for each table with them. */
struct entry_pair {
	struct entry entries[2];
	entry_id buckets[TABLES];
};

_Static_assert(sizeof(struct entry_pair) == 88, "the cost of tracking is documented");

struct entry *tracker_entry(const struct page_tracker *tracker, entry_id id)
{
	DEBUG_ASSERT(id >= 1 && id <= tracker->count);
	return &tracker->pairs[(id - 1) / 2].entries[(id - 1) % 2];
}

/* Returns the highest bit that is set in `bucket`, or 0. */
static uint32_t top_bit(uint32_t bucket)
{
	return bucket ? 1U << (31 - __builtin_clz(bucket)) : 0;
}

/* Scans hash several values for each page, so this is cheaper than key_hash(). */
static uint32_t hash_of(const struct page_tracker *tracker, uint64_t value)
{
	uint64_t mixed = (value ^ tracker->seed) * 0x9e3779b97f4a7c15;

	return (mixed ^ mixed >> 32) * 0xd6e8feb86659fd93 >> 32;
}

/* Linear hashing: a hash whose bucket does not exist yet uses the one that it will split from. */
static entry_id *bucket_for(const struct page_tracker *tracker, enum table table, uint64_t value)
{
	uint32_t top = top_bit(tracker->buckets);
	uint32_t bucket = hash_of(tracker, value) & (2 * top - 1);

	return &tracker->pairs[bucket < tracker->buckets ? bucket : bucket - top].buckets[table];
}

/*
 * Returns what an entry is hashed by. Entries that share a fingerprint with another go by their
 * keys, so that many alike blocks cannot make one long chain.
 */
static uint64_t value_in(const struct entry *entry, enum table table)
{
	if (table == BY_KEY || entry->filing == FILED_BEHIND)
		return entry->key;
	return entry->filing == FILED_BY_PAGE ? entry->page : entry->fingerprint;
}

static void chain(struct page_tracker *tracker, enum table table, entry_id id)
{
	struct entry *entry = tracker_entry(tracker, id);
	entry_id *bucket = bucket_for(tracker, table, value_in(entry, table));

	entry->next[table] = *bucket;
	*bucket = id;
}

/* Returns the bucket or `next` field that refers to an entry. */
static entry_id *link_to(const struct page_tracker *tracker, enum table table, entry_id id)
{
	entry_id *link = bucket_for(tracker, table, value_in(tracker_entry(tracker, id), table));

	while (*link != id)
		link = &tracker_entry(tracker, *link)->next[table];
	return link;
}

static void unchain(struct page_tracker *tracker, enum table table, entry_id id)
{
	*link_to(tracker, table, id) = tracker_entry(tracker, id)->next[table];
}

/* Empties a bucket into wherever its entries belong under the present number of buckets. */
static void redistribute(struct page_tracker *tracker, uint32_t bucket)
{
	for (int table = 0; table < TABLES; table++) {
		entry_id id = tracker->pairs[bucket].buckets[table];

		tracker->pairs[bucket].buckets[table] = 0;
		for (entry_id next; id; id = next) {
			next = tracker_entry(tracker, id)->next[table];
			chain(tracker, table, id);
		}
	}
}

static bool matches(const struct entry *entry, enum table table, enum filing filing, uint64_t value)
{
	return (table == BY_KEY || entry->filing == filing) && value_in(entry, table) == value;
}

static entry_id find(const struct page_tracker *tracker, enum table table, enum filing filing,
		     uint64_t value)
{
	entry_id id = tracker->count ? *bucket_for(tracker, table, value) : 0;

	while (id && !matches(tracker_entry(tracker, id), table, filing, value))
		id = tracker_entry(tracker, id)->next[table];
	return id;
}

/* Looks up many values. The chains are walked in step, so that their CPU cache misses overlap. */
static void find_each(const struct page_tracker *tracker, enum table table, enum filing filing,
		      const uint64_t *values, entry_id *ids, size_t count)
{
	bool walking = tracker->count;

	for (size_t i = 0; walking && i < count; i++)
		__builtin_prefetch(bucket_for(tracker, table, values[i]));
	for (size_t i = 0; i < count; i++)
		ids[i] = tracker->count ? *bucket_for(tracker, table, values[i]) : 0;
	while (walking) {
		walking = false;
		for (size_t i = 0; i < count; i++) {
			if (!ids[i])
				continue;
			__builtin_prefetch(tracker_entry(tracker, ids[i]));
			__builtin_prefetch(&tracker_entry(tracker, ids[i])->newer);
		}
		for (size_t i = 0; i < count; i++) {
			if (ids[i] &&
			    !matches(tracker_entry(tracker, ids[i]), table, filing, values[i])) {
				ids[i] = tracker_entry(tracker, ids[i])->next[table];
				walking |= ids[i];
			}
		}
	}
}

entry_id tracker_find_key(const struct page_tracker *tracker, block_key key)
{
	return find(tracker, BY_KEY, FILED_BEHIND, key);
}

void tracker_find_keys(const struct page_tracker *tracker, const block_key *keys, entry_id *ids,
		       size_t count)
{
	find_each(tracker, BY_KEY, FILED_BEHIND, keys, ids, count);
}

void tracker_find_filed(const struct page_tracker *tracker, enum filing filing,
			const uint64_t *values, entry_id *ids, size_t count)
{
	find_each(tracker, BY_FILING, filing, values, ids, count);
}

/*
 * A removal moves the last entry, which means walking its two chains, and every second one merges
 * the last buckets into others. All of those chains are walked here in step.
 */
void tracker_prefetch_removals(const struct page_tracker *tracker, size_t count)
{
	entry_id ids[2 * MAX_PREFETCHED_REMOVALS];
	const entry_id *heads[2 * MAX_PREFETCHED_REMOVALS];

	ASSERT(count <= MAX_PREFETCHED_REMOVALS);
	count = MIN(count, tracker->count);
	for (int table = 0; table < TABLES; table++) {
		size_t chains = 0;

		for (uint32_t i = 0; i < count; i++) {
			const struct entry *last = tracker_entry(tracker, tracker->count - i);
			uint32_t bucket = tracker->buckets - 1 - i / 2;

			heads[chains] = bucket_for(tracker, table, value_in(last, table));
			__builtin_prefetch(heads[chains++]);
			if (i % 2) {
				__builtin_prefetch(
					tracker->pairs[bucket - top_bit(bucket)].buckets);
				heads[chains++] = &tracker->pairs[bucket].buckets[table];
			}
			if (table ? last->older : last->newer)
				__builtin_prefetch(
					&tracker_entry(tracker, table ? last->older : last->newer)
						 ->older);
		}
		for (size_t i = 0; i < chains; i++)
			ids[i] = *heads[i];
		for (int depth = 0; depth < 3; depth++) {
			for (size_t i = 0; i < chains; i++)
				if (ids[i])
					__builtin_prefetch(tracker_entry(tracker, ids[i])->next);
			for (size_t i = 0; i < chains; i++)
				ids[i] = ids[i] ? tracker_entry(tracker, ids[i])->next[table] : 0;
		}
	}
}

entry_id tracker_find_page(const struct page_tracker *tracker, page_no page)
{
	return find(tracker, BY_FILING, FILED_BY_PAGE, page);
}

entry_id tracker_find_fingerprint(const struct page_tracker *tracker, uint32_t fingerprint)
{
	return find(tracker, BY_FILING, FILED_BY_FINGERPRINT, fingerprint);
}

static void note_holding(struct page_tracker *tracker, entry_id id, bool held)
{
	struct entry *entry = tracker_entry(tracker, id);

	if (held || entry->epoch)
		entry->epoch =
			feed_note(cache_feed(tracker->cache), entry->key, entry->epoch, held);
}

void tracker_publish(struct page_tracker *tracker, entry_id id)
{
	note_holding(tracker, id, tracker_entry(tracker, id)->page);
}

/* Sets an entry's page and links it into the second table, which it must not be in yet. */
static void file(struct page_tracker *tracker, entry_id id, page_no page)
{
	struct entry *entry = tracker_entry(tracker, id);
	entry_id twin = page ? 0 : tracker_find_fingerprint(tracker, entry->fingerprint);

	entry->page = page;
	entry->filing = page ? FILED_BY_PAGE : twin ? FILED_BEHIND : FILED_BY_FINGERPRINT;
	if (twin)
		entry->ambiguous = tracker_entry(tracker, twin)->ambiguous = true;
	chain(tracker, BY_FILING, id);
}

void tracker_set_page(struct page_tracker *tracker, entry_id id, page_no page)
{
	unchain(tracker, BY_FILING, id);
	file(tracker, id, page);
	tracker_publish(tracker, id);
}

/* Appends an entry to the list by age, as the newest. */
static void enlist(struct page_tracker *tracker, entry_id id)
{
	struct entry *entry = tracker_entry(tracker, id);

	entry->older = tracker->newest;
	entry->newer = 0;
	*(entry->older ? &tracker_entry(tracker, entry->older)->newer : &tracker->oldest) = id;
	tracker->newest = id;
	tracker->cursor = tracker->cursor ?: id;
}

/* Makes an entry's older and newer neighbours in the list refer to other IDs instead of it. */
static void relink(struct page_tracker *tracker, entry_id id, entry_id for_older,
		   entry_id for_newer)
{
	const struct entry *entry = tracker_entry(tracker, id);

	*(entry->older ? &tracker_entry(tracker, entry->older)->newer : &tracker->oldest) =
		for_older;
	*(entry->newer ? &tracker_entry(tracker, entry->newer)->older : &tracker->newest) =
		for_newer;
	if (tracker->cursor == id)
		tracker->cursor = for_older;
}

static void unlist(struct page_tracker *tracker, entry_id id)
{
	relink(tracker, id, tracker_entry(tracker, id)->newer, tracker_entry(tracker, id)->older);
}

void tracker_make_newest(struct page_tracker *tracker, entry_id id)
{
	unlist(tracker, id);
	enlist(tracker, id);
}

/* Resizes the array and adjusts the cache's charge. `capacity` is in pairs, and is not 0. */
static bool set_capacity(struct page_tracker *tracker, uint32_t capacity)
{
	size_t before = tracker->capacity * sizeof(struct entry_pair);
	size_t after = capacity * sizeof(struct entry_pair), paid = MAX(before, after);
	void *pairs;

	if (after > before && !cache_charge(tracker->cache, after - before))
		return false;
	pairs = realloc(tracker->pairs, after);
	if (!pairs) {
		cache_refund(tracker->cache, paid - before);
		return false;
	}
	tracker->pairs = pairs;
	tracker->capacity = capacity;
	cache_refund(tracker->cache, paid - after);
	return true;
}

static void release_pairs(struct page_tracker *tracker)
{
	free(tracker->pairs);
	cache_refund(tracker->cache, tracker->capacity * sizeof(struct entry_pair));
	tracker->pairs = NULL;
	tracker->capacity = 0;
}

static void unlist_key(struct page_tracker *tracker, block_key key)
{
	if (tracker->holders)
		holders_remove(tracker->holders, key, tracker->number);
}

entry_id tracker_add(struct page_tracker *tracker, block_key key, uint32_t fingerprint)
{
	entry_id id = tracker->count + 1;

	if (tracker->holders && !holders_add(tracker->holders, key, tracker->number))
		return 0;
	if (id % 2) {
		uint32_t bucket = tracker->buckets;

		if (id > INT32_MAX || (bucket == tracker->capacity &&
				       !set_capacity(tracker, bucket + bucket / 32 + 1))) {
			unlist_key(tracker, key);
			return 0;
		}
		tracker->pairs[tracker->buckets++] = (struct entry_pair){ 0 };
		redistribute(tracker, bucket - top_bit(bucket));
	}
	tracker->count++;
	*tracker_entry(tracker, id) = (struct entry){ .key = key, .fingerprint = fingerprint };
	chain(tracker, BY_KEY, id);
	file(tracker, id, 0);
	enlist(tracker, id);
	return id;
}

void tracker_remove(struct page_tracker *tracker, entry_id id)
{
	entry_id last = tracker->count;

	note_holding(tracker, id, false);
	unlist_key(tracker, tracker_entry(tracker, id)->key);
	for (int table = 0; table < TABLES; table++)
		unchain(tracker, table, id);
	unlist(tracker, id);
	if (id != last) {
		for (int table = 0; table < TABLES; table++)
			*link_to(tracker, table, last) = id;
		relink(tracker, last, id, id);
		*tracker_entry(tracker, id) = *tracker_entry(tracker, last);
	}
	if (--tracker->count % 2)
		return;
	redistribute(tracker, --tracker->buckets);
	if (!tracker->buckets)
		release_pairs(tracker);
	else if (tracker->capacity > tracker->buckets + tracker->buckets / 16)
		set_capacity(tracker, tracker->buckets + tracker->buckets / 32);
}

struct page_tracker tracker_take(struct page_tracker *tracker)
{
	struct page_tracker taken = *tracker;

	*tracker = (struct page_tracker){ .cache = taken.cache,
					  .seed = taken.seed,
					  .holders = taken.holders,
					  .number = taken.number };
	return taken;
}

void tracker_clear(struct page_tracker *tracker)
{
	struct page_tracker taken = tracker_take(tracker);

	for (entry_id id = 1; id <= taken.count; id++) {
		note_holding(&taken, id, false);
		unlist_key(&taken, tracker_entry(&taken, id)->key);
	}
	release_pairs(&taken);
}
