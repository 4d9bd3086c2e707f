/* The disk tier's hash table from a block's key to its place. catalog.h has the design. */
#include "tier/catalog.h"

#include <sys/mman.h>

enum {
	SHARDS = 16,
	BUCKET_ENTRIES = 8, /* one cache line */
	/* For each segment. Even with TOC_MAX_ENTRIES in each, a fifth of the entries is free. */
	SEGMENT_ENTRIES = 2048,
	SEGMENT_GHOSTS = 1536,
	BUCKET_GHOSTS = 4,
};

struct entry {
	uint64_t start : 35, more_units : 3, uses : 2;
	uint64_t tag : 24; /* 0 if the entry is free */
};

struct ghost {
	uint16_t tag : 14, uses : 2;
};

struct catalog {
	uint64_t seed;
	uint32_t segments;
	uint64_t buckets, ghost_count; /* in each shard */
	/* These three share one mapping. A shard's lock guards its part of the first two. */
	struct entry *entries;
	struct ghost *ghosts;
	struct {
		_Atomic uint32_t uses, blocks;
	} * totals;
	_Atomic uint64_t blocks;
	pthread_mutex_t locks[SHARDS];
};

/* Where a key may be. */
struct probe {
	size_t shard;
	uint32_t tag;
	struct entry *buckets[2];
	struct ghost *ghosts;
};

uint64_t catalog_bytes(uint32_t segments)
{
	return (uint64_t)segments *
	       (SEGMENT_ENTRIES * sizeof(struct entry) + SEGMENT_GHOSTS * sizeof(struct ghost) +
		sizeof(struct segment_use));
}

struct catalog *catalog_create(uint32_t segments)
{
	void *memory = mmap(NULL, catalog_bytes(segments), PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	struct catalog *catalog;

	if (memory == MAP_FAILED)
		return NULL;
	/* All of it is charged to the cache anyway, and it is accessed at random. */
	madvise(memory, catalog_bytes(segments), MADV_HUGEPAGE);
	catalog = must_alloc(sizeof(*catalog));
	catalog->seed = random_seed();
	catalog->segments = segments;
	catalog->buckets = (uint64_t)segments * (SEGMENT_ENTRIES / BUCKET_ENTRIES / SHARDS);
	catalog->ghost_count = (uint64_t)segments * (SEGMENT_GHOSTS / SHARDS);
	catalog->entries = memory;
	catalog->ghosts = (struct ghost *)(catalog->entries + (uint64_t)segments * SEGMENT_ENTRIES);
	catalog->totals = (void *)(catalog->ghosts + (uint64_t)segments * SEGMENT_GHOSTS);
	for (size_t i = 0; i < SHARDS; i++)
		pthread_mutex_init(&catalog->locks[i], NULL);
	return catalog;
}

void catalog_destroy(struct catalog *catalog)
{
	munmap(catalog->entries, catalog_bytes(catalog->segments));
	free(catalog);
}

static struct entry *bucket_at(const struct catalog *catalog, size_t shard, uint64_t number)
{
	return catalog->entries + (shard * catalog->buckets + number) * BUCKET_ENTRIES;
}

static struct probe probe_for(const struct catalog *catalog, block_key key)
{
	uint64_t hash = key_hash(key, catalog->seed), first = hash >> 32;
	uint64_t second = hash * 0x9e3779b97f4a7c15 >> 32;
	size_t shard = hash % SHARDS;

	return (struct probe){
		.shard = shard,
		.tag = (uint32_t)hash >> 8 ?: 1,
		.buckets = { bucket_at(catalog, shard, first * catalog->buckets >> 32),
			     bucket_at(catalog, shard, second * catalog->buckets >> 32) },
		.ghosts = catalog->ghosts + shard * catalog->ghost_count +
			  (first * catalog->ghost_count >> 32) / BUCKET_GHOSTS * BUCKET_GHOSTS,
	};
}

void catalog_prefetch(const struct catalog *catalog, block_key key)
{
	struct probe probe = probe_for(catalog, key);

	__builtin_prefetch(probe.buckets[0]);
	__builtin_prefetch(probe.buckets[1]);
}

bool catalog_confuses(const struct catalog *catalog, block_key left, block_key right)
{
	return probe_for(catalog, left).tag == probe_for(catalog, right).tag;
}

static struct entry *find_locked(struct catalog *catalog, const struct probe *probe)
{
	ASSERT_LOCKED(&catalog->locks[probe->shard]);
	for (size_t choice = 0; choice < 2; choice++)
		for (size_t i = 0; i < BUCKET_ENTRIES; i++)
			if (probe->buckets[choice][i].tag == probe->tag)
				return &probe->buckets[choice][i];
	return NULL;
}

static struct place place_of(struct entry entry)
{
	return (struct place){ entry.start, entry.more_units + 1 };
}

static void set_uses(struct catalog *catalog, struct entry *entry, unsigned int uses)
{
	if (uses != entry->uses)
		catalog->totals[segment_of(place_of(*entry))].uses += uses - entry->uses;
	entry->uses = uses;
}

static void erase(struct catalog *catalog, struct entry *entry)
{
	set_uses(catalog, entry, 0);
	catalog->totals[segment_of(place_of(*entry))].blocks--;
	catalog->blocks--;
	*entry = (struct entry){ 0 };
}

int catalog_find(struct catalog *catalog, block_key key, struct place *place)
{
	struct probe probe = probe_for(catalog, key);
	WITH_LOCK(&catalog->locks[probe.shard]);
	const struct entry *entry = find_locked(catalog, &probe);

	if (!entry)
		return -1;
	*place = place_of(*entry);
	return entry->uses;
}

/* Returns a free entry of the emptier bucket, or else the least used entry of both. */
static struct entry *choose_entry(const struct probe *probe)
{
	struct entry *vacant[2] = { 0 }, *least = probe->buckets[0];
	size_t room[2] = { 0 };

	for (size_t choice = 0; choice < 2; choice++) {
		for (size_t i = 0; i < BUCKET_ENTRIES; i++) {
			struct entry *entry = &probe->buckets[choice][i];

			room[choice] += !entry->tag;
			vacant[choice] = entry->tag ? vacant[choice] : entry;
			least = entry->uses < least->uses ? entry : least;
		}
	}
	return room[0] || room[1] ? vacant[room[1] > room[0]] : least;
}

void catalog_add(struct catalog *catalog, block_key key, struct place place, unsigned int uses)
{
	struct probe probe = probe_for(catalog, key);
	struct entry *entry;
	WITH_LOCK(&catalog->locks[probe.shard]);

	ASSERT(segment_of(place) < catalog->segments && uses <= MAX_USES);
	if (find_locked(catalog, &probe))
		return;
	entry = choose_entry(&probe);
	if (entry->tag)
		erase(catalog, entry);
	*entry = (struct entry){ place.start, place.units - 1, 0, probe.tag };
	set_uses(catalog, entry, uses);
	catalog->totals[segment_of(place)].blocks++;
	catalog->blocks++;
}

bool catalog_remove(struct catalog *catalog, block_key key, struct place place)
{
	struct probe probe = probe_for(catalog, key);
	WITH_LOCK(&catalog->locks[probe.shard]);

	/* Two entries can have the tag, if the other block's buckets overlap these only in part. */
	for (size_t choice = 0; choice < 2; choice++) {
		for (struct entry *entry = probe.buckets[choice];
		     entry < probe.buckets[choice] + BUCKET_ENTRIES; entry++) {
			if (entry->tag == probe.tag && entry->start == place.start) {
				erase(catalog, entry);
				return true;
			}
		}
	}
	return false;
}

/* Visits every entry in use. A shard's lock is held for one segment's worth of them at a time. */
static void each_entry(struct catalog *catalog,
		       void (*visit)(struct catalog *, struct entry *, const void *),
		       const void *context)
{
	const size_t step = SEGMENT_ENTRIES / SHARDS;

	for (uint64_t part = 0; part < (uint64_t)catalog->segments * SHARDS; part++) {
		struct entry *entries = catalog->entries + part * step;
		WITH_LOCK(&catalog->locks[part / catalog->segments]);

		for (size_t i = 0; i < step; i++)
			if (entries[i].tag)
				visit(catalog, &entries[i], context);
	}
}

static void erase_within(struct catalog *catalog, struct entry *entry, const void *context)
{
	uint32_t segment = segment_of(place_of(*entry));
	const uint32_t *bounds = context;

	if (segment >= bounds[0] && segment < bounds[1])
		erase(catalog, entry);
}

void catalog_remove_segments(struct catalog *catalog, uint32_t first, uint32_t end)
{
	each_entry(catalog, erase_within, (uint32_t[]){ first, end });
}

bool catalog_use(struct catalog *catalog, block_key key, unsigned int uses)
{
	struct probe probe = probe_for(catalog, key);
	WITH_LOCK(&catalog->locks[probe.shard]);
	struct entry *entry = find_locked(catalog, &probe);

	if (entry)
		set_uses(catalog, entry, MIN(entry->uses + uses, MAX_USES));
	return entry;
}

unsigned int catalog_use_ghost(struct catalog *catalog, block_key key)
{
	struct probe probe = probe_for(catalog, key);
	struct ghost *ghosts = probe.ghosts, ghost = { .tag = probe.tag % (1 << 14) };
	size_t place = 0;
	WITH_LOCK(&catalog->locks[probe.shard]);

	/* A bucket is in order of recency, and the last one makes way. */
	while (place < BUCKET_GHOSTS - 1 && ghosts[place].tag != ghost.tag)
		place++;
	if (ghosts[place].tag == ghost.tag)
		ghost = ghosts[place];
	ghost.uses += ghost.uses < MAX_USES;
	memmove(ghosts + 1, ghosts, place * sizeof(ghost));
	ghosts[0] = ghost;
	return ghost.uses;
}

static void halve(struct catalog *catalog, struct entry *entry, const void *context)
{
	(void)context;
	set_uses(catalog, entry, entry->uses / 2);
}

void catalog_age(struct catalog *catalog)
{
	const size_t step = SEGMENT_GHOSTS / SHARDS;

	for (uint64_t part = 0; part < (uint64_t)catalog->segments * SHARDS; part++) {
		WITH_LOCK(&catalog->locks[part / catalog->segments]);

		for (size_t i = part * step; i < (part + 1) * step; i++)
			catalog->ghosts[i].uses /= 2;
	}
	each_entry(catalog, halve, NULL);
}

struct segment_use catalog_segment_use(const struct catalog *catalog, uint32_t segment)
{
	return (struct segment_use){ catalog->totals[segment].uses,
				     catalog->totals[segment].blocks };
}

uint64_t catalog_blocks(const struct catalog *catalog)
{
	return catalog->blocks;
}
