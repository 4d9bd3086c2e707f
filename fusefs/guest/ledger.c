#include "guest/ledger.h"

#include "cache/sharing.h"

enum table {
	BY_KEY,
	BY_FILING,
	TABLES,
};

struct entry_pair {
	struct entry entries[2];
	entry_id buckets[TABLES];
};

_Static_assert(sizeof(struct entry_pair) == 88, "the cost of tracking is documented");

struct entry *ledger_entry(const struct ledger *ledger, entry_id id)
{
	return &ledger->pairs[(id - 1) / 2].entries[(id - 1) % 2];
}

/* Half of the least power of two that is above `bucket`. */
static uint32_t top_bit(uint32_t bucket)
{
	return bucket ? 1U << (31 - __builtin_clz(bucket)) : 0;
}

static entry_id *bucket_for(const struct ledger *ledger, enum table table, uint64_t value)
{
	uint32_t top = top_bit(ledger->buckets);
	uint32_t bucket = key_hash(value, ledger->seed) & (2 * top - 1);

	return &ledger->pairs[bucket < ledger->buckets ? bucket : bucket - top].buckets[table];
}

static uint64_t value_in(const struct entry *entry, enum table table)
{
	if (table == BY_KEY || entry->filing == FILED_BEHIND)
		return entry->key;
	return entry->filing == FILED_BY_PAGE ? entry->page : entry->fingerprint;
}

static void chain(struct ledger *ledger, enum table table, entry_id id)
{
	struct entry *entry = ledger_entry(ledger, id);
	entry_id *bucket = bucket_for(ledger, table, value_in(entry, table));

	entry->next[table] = *bucket;
	*bucket = id;
}

static entry_id *link_to(const struct ledger *ledger, enum table table, entry_id id)
{
	entry_id *link = bucket_for(ledger, table, value_in(ledger_entry(ledger, id), table));

	while (*link != id)
		link = &ledger_entry(ledger, *link)->next[table];
	return link;
}

static void unchain(struct ledger *ledger, enum table table, entry_id id)
{
	*link_to(ledger, table, id) = ledger_entry(ledger, id)->next[table];
}

/* Empties a bucket into wherever its entries belong under the present number of buckets. */
static void redistribute(struct ledger *ledger, uint32_t bucket)
{
	for (int table = 0; table < TABLES; table++) {
		entry_id id = ledger->pairs[bucket].buckets[table];

		ledger->pairs[bucket].buckets[table] = 0;
		for (entry_id next; id; id = next) {
			next = ledger_entry(ledger, id)->next[table];
			chain(ledger, table, id);
		}
	}
}

static bool matches(const struct entry *entry, enum table table, enum filing filing, uint64_t value)
{
	return (table == BY_KEY || entry->filing == filing) && value_in(entry, table) == value;
}

static entry_id find(const struct ledger *ledger, enum table table, enum filing filing,
		     uint64_t value)
{
	entry_id id = ledger->count ? *bucket_for(ledger, table, value) : 0;

	while (id && !matches(ledger_entry(ledger, id), table, filing, value))
		id = ledger_entry(ledger, id)->next[table];
	return id;
}

/* All chains are walked a step at a time, so that their cache misses overlap. */
static void find_each(const struct ledger *ledger, enum table table, enum filing filing,
		      const uint64_t *values, entry_id *ids, size_t count)
{
	bool walking = ledger->count;

	for (size_t i = 0; walking && i < count; i++)
		__builtin_prefetch(bucket_for(ledger, table, values[i]));
	for (size_t i = 0; i < count; i++)
		ids[i] = ledger->count ? *bucket_for(ledger, table, values[i]) : 0;
	while (walking) {
		walking = false;
		for (size_t i = 0; i < count; i++) {
			if (!ids[i])
				continue;
			__builtin_prefetch(ledger_entry(ledger, ids[i]));
			__builtin_prefetch(&ledger_entry(ledger, ids[i])->newer);
		}
		for (size_t i = 0; i < count; i++) {
			if (ids[i] &&
			    !matches(ledger_entry(ledger, ids[i]), table, filing, values[i])) {
				ids[i] = ledger_entry(ledger, ids[i])->next[table];
				walking |= ids[i];
			}
		}
	}
}

entry_id ledger_find_key(const struct ledger *ledger, block_key key)
{
	return find(ledger, BY_KEY, FILED_BEHIND, key);
}

void ledger_find_keys(const struct ledger *ledger, const block_key *keys, entry_id *ids,
		      size_t count)
{
	find_each(ledger, BY_KEY, FILED_BEHIND, keys, ids, count);
}

void ledger_find_filed(const struct ledger *ledger, enum filing filing, const uint64_t *values,
		       entry_id *ids, size_t count)
{
	find_each(ledger, BY_FILING, filing, values, ids, count);
}

entry_id ledger_find_page(const struct ledger *ledger, page_no page)
{
	return find(ledger, BY_FILING, FILED_BY_PAGE, page);
}

entry_id ledger_find_fingerprint(const struct ledger *ledger, uint32_t fingerprint)
{
	return find(ledger, BY_FILING, FILED_BY_FINGERPRINT, fingerprint);
}

static void note_holding(struct ledger *ledger, entry_id id, bool held)
{
	struct entry *entry = ledger_entry(ledger, id);

	if (held || entry->mark)
		entry->mark = feed_note(cache_feed(ledger->cache), entry->key, entry->mark, held);
}

void ledger_publish(struct ledger *ledger, entry_id id)
{
	note_holding(ledger, id, ledger_entry(ledger, id)->page);
}

static void file(struct ledger *ledger, entry_id id, page_no page)
{
	struct entry *entry = ledger_entry(ledger, id);
	entry_id twin = page ? 0 : ledger_find_fingerprint(ledger, entry->fingerprint);

	entry->page = page;
	entry->filing = page ? FILED_BY_PAGE : twin ? FILED_BEHIND : FILED_BY_FINGERPRINT;
	if (twin)
		entry->ambiguous = ledger_entry(ledger, twin)->ambiguous = true;
	chain(ledger, BY_FILING, id);
}

void ledger_place(struct ledger *ledger, entry_id id, page_no page)
{
	unchain(ledger, BY_FILING, id);
	file(ledger, id, page);
	ledger_publish(ledger, id);
}

static void enlist(struct ledger *ledger, entry_id id)
{
	struct entry *entry = ledger_entry(ledger, id);

	entry->older = ledger->newest;
	entry->newer = 0;
	*(entry->older ? &ledger_entry(ledger, entry->older)->newer : &ledger->oldest) = id;
	ledger->newest = id;
	ledger->cursor = ledger->cursor ?: id;
}

/* Points the neighbours of an entry elsewhere. */
static void relink(struct ledger *ledger, entry_id id, entry_id for_older, entry_id for_newer)
{
	const struct entry *entry = ledger_entry(ledger, id);

	*(entry->older ? &ledger_entry(ledger, entry->older)->newer : &ledger->oldest) = for_older;
	*(entry->newer ? &ledger_entry(ledger, entry->newer)->older : &ledger->newest) = for_newer;
	if (ledger->cursor == id)
		ledger->cursor = for_older;
}

static void unlist(struct ledger *ledger, entry_id id)
{
	relink(ledger, id, ledger_entry(ledger, id)->newer, ledger_entry(ledger, id)->older);
}

void ledger_make_newest(struct ledger *ledger, entry_id id)
{
	unlist(ledger, id);
	enlist(ledger, id);
}

/* Never to nothing. */
static bool set_capacity(struct ledger *ledger, uint32_t capacity)
{
	size_t before = ledger->capacity * sizeof(struct entry_pair);
	size_t after = capacity * sizeof(struct entry_pair), paid = MAX(before, after);
	void *pairs;

	if (after > before && !cache_charge(ledger->cache, after - before))
		return false;
	pairs = realloc(ledger->pairs, after);
	if (!pairs) {
		cache_refund(ledger->cache, paid - before);
		return false;
	}
	ledger->pairs = pairs;
	ledger->capacity = capacity;
	cache_refund(ledger->cache, paid - after);
	return true;
}

static void release_pairs(struct ledger *ledger)
{
	free(ledger->pairs);
	cache_refund(ledger->cache, ledger->capacity * sizeof(struct entry_pair));
	ledger->pairs = NULL;
	ledger->capacity = 0;
}

static void unlist_key(struct ledger *ledger, block_key key)
{
	if (ledger->holders)
		holders_remove(ledger->holders, key, ledger->number);
}

entry_id ledger_add(struct ledger *ledger, block_key key, uint32_t fingerprint)
{
	entry_id id = ledger->count + 1;

	if (ledger->holders && !holders_add(ledger->holders, key, ledger->number))
		return 0;
	if (id % 2) {
		uint32_t bucket = ledger->buckets;

		if (id > INT32_MAX || (bucket == ledger->capacity &&
				       !set_capacity(ledger, bucket + bucket / 32 + 1))) {
			unlist_key(ledger, key);
			return 0;
		}
		ledger->pairs[ledger->buckets++] = (struct entry_pair){ 0 };
		redistribute(ledger, bucket - top_bit(bucket));
	}
	ledger->count++;
	*ledger_entry(ledger, id) = (struct entry){ .key = key, .fingerprint = fingerprint };
	chain(ledger, BY_KEY, id);
	file(ledger, id, 0);
	enlist(ledger, id);
	return id;
}

void ledger_remove(struct ledger *ledger, entry_id id)
{
	entry_id last = ledger->count;

	note_holding(ledger, id, false);
	unlist_key(ledger, ledger_entry(ledger, id)->key);
	for (int table = 0; table < TABLES; table++)
		unchain(ledger, table, id);
	unlist(ledger, id);
	if (id != last) {
		for (int table = 0; table < TABLES; table++)
			*link_to(ledger, table, last) = id;
		relink(ledger, last, id, id);
		*ledger_entry(ledger, id) = *ledger_entry(ledger, last);
	}
	if (--ledger->count % 2)
		return;
	redistribute(ledger, --ledger->buckets);
	if (!ledger->buckets)
		release_pairs(ledger);
	else if (ledger->capacity > ledger->buckets + ledger->buckets / 16)
		set_capacity(ledger, ledger->buckets + ledger->buckets / 32);
}

struct ledger ledger_take(struct ledger *ledger)
{
	struct ledger taken = *ledger;

	*ledger = (struct ledger){ .cache = taken.cache,
				   .seed = taken.seed,
				   .holders = taken.holders,
				   .number = taken.number };
	return taken;
}

void ledger_clear(struct ledger *ledger)
{
	struct ledger taken = ledger_take(ledger);

	for (entry_id id = 1; id <= taken.count; id++) {
		note_holding(&taken, id, false);
		unlist_key(&taken, ledger_entry(&taken, id)->key);
	}
	release_pairs(&taken);
}
