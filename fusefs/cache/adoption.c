/* Copies the blocks of earlier workers' caches into this one. adoption.h has the design. */
#include "cache/adoption.h"

#include <fcntl.h>
#include <inttypes.h>

#include "cache/internal.h"
#include "cache/memfd.h"
#include "common/base/buffer.h"
#include "common/base/text.h"
#include "common/base/thread_group.h"
#include "common/block/cache_files.h"
#include "common/stats/counters.h"
#include "common/sys/descriptors.h"

struct old_cache {
	struct cache_files files;
	bool sealed;
	uint64_t next_offset; /* of the first extent that nobody has claimed; under the lock */
};

struct adoption {
	struct cache *cache;
	void (*done)(void *context);
	void *context;
	struct thread_group thread;
	atomic_bool stopping, abandoned;
	/* Advances just before an extent is freed, so that a lookup can tell that it has raced. */
	_Atomic uint64_t frees;

	pthread_mutex_t lock; /* taken after cache->resizing, and with no shard's lock */
	size_t current, count;
	struct old_cache caches[];
};

/* An extent that one thread has claimed. */
struct old_extent {
	const struct old_cache *old;
	uint64_t offset;
};

struct cache_memory cache_memory(const struct cache *cache)
{
	return (struct cache_memory){
		{ [CACHE_ARENA] = arena_fd(cache->arena), [CACHE_TABLES] = cache->tables.fd }
	};
}

/* Asks the kernel how much old memory is left, since the headers cannot be believed. */
static void measure(struct adoption *adoption)
{
	uint64_t bytes = 0;
	struct stat status;
	WITH_LOCK(&adoption->lock);

	for (size_t i = adoption->current; i < adoption->count; i++)
		if (!fstat(adoption->caches[i].files.fds[CACHE_ARENA], &status))
			bytes += (uint64_t)status.st_blocks * 512;
	adoption->cache->placement.unadopted_bytes = bytes;
}

/* Claims the next extent that has any memory. Returns false if none is left. */
static bool claim_extent(struct adoption *adoption, struct old_extent *claimed)
{
	WITH_LOCK(&adoption->lock);

	for (; adoption->current < adoption->count; adoption->current++) {
		struct old_cache *old = &adoption->caches[adoption->current];
		off_t data = lseek(old->files.fds[CACHE_ARENA], (off_t)old->next_offset, SEEK_DATA);

		if (data >= 0) {
			*claimed = (struct old_extent){ old, data - data % EXTENT_BYTES };
			old->next_offset = claimed->offset + EXTENT_BYTES;
			return true;
		}
	}
	return false;
}

static void free_extent(struct adoption *adoption, struct old_extent extent)
{
	adoption->frees++;
	fallocate(extent.old->files.fds[CACHE_ARENA], FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
		  (off_t)extent.offset, EXTENT_BYTES);
	measure(adoption);
}

static void free_old_caches(struct adoption *adoption)
{
	for (size_t i = 0; i < adoption->count; i++)
		for (int file = 0; file < CACHE_FILES; file++)
			memfd_discard(adoption->caches[i].files.fds[file]);
	measure(adoption);
}

/* Takes a slot out of its old hash chain, so that lookups still reach the slots behind it. */
static void unchain(const struct cache_files *files, slot_id id, const struct digest *digest)
{
	enum cache_file file = CACHE_TABLES;
	uint64_t link = cache_files_bucket(files, digest);
	slot_id next;

	for (int left = MAX_CHAIN; left && cache_files_read(files, file, link, &next, sizeof(next));
	     left--) {
		uint64_t onward = slot_offset(next) + offsetof(struct slot, chain);

		if (!next)
			return;
		if (next == id) {
			if (cache_files_read(files, CACHE_ARENA, onward, &next, sizeof(next)) &&
			    pwrite(files->fds[file], &next, sizeof(next), (off_t)link) < 0)
				log_debug("cannot mend an old hash chain: %s", strerror(errno));
			return;
		}
		file = CACHE_ARENA;
		link = onward;
	}
}

/*
 * Inserts a block that has been checked. The rest of its old header only affects how long it stays.
 * Owners are assigned afresh and peers forget their agreements, so those are not kept. Returns
 * false if there is no room.
 */
static bool insert(struct adoption *adoption, const struct slot *old, const void *stored)
{
	struct cache *cache = adoption->cache;
	uint64_t hash = digest_hash(&old->digest, cache->seed);
	struct shard *shard = shard_of(cache, hash);
	struct slot *slot;
	slot_id id;
	WITH_LOCK(&shard->lock);

	if (adoption->abandoned || shard_find(shard, &old->digest, hash))
		return true;
	if (arena_room(cache->arena) < (int64_t)(slot_bytes_for(old->length) + sizeof(*slot)) ||
	    !(id = arena_alloc(cache->arena, old->length, shard->home)))
		return false;
	slot = arena_slot(cache->arena, id);
	slot->digest = old->digest;
	slot->image = old->image;
	slot->reads = old->reads;
	slot->flags = old->flags & (SLOT_STREAMED | SLOT_TRIED | SLOT_HOT);
	if (is_compressed(slot))
		slot->flags = (slot->flags & ~SLOT_HOT) | SLOT_TRIED;
	memcpy(arena_bytes(cache->arena, id), stored, old->length);
	shard_insert(shard, id, hash, old->list == LIST_SPARE ? LIST_SPARE : LIST_MAIN);
	sketch_raise(&shard->sketch, hash, old->reads);
	counter_add(COUNTER_CACHE_ADOPTED, 1);
	return true;
}

static bool has_sound_layout(const struct extent *extent)
{
	return extent->slot_bytes >= SMALLEST_SLOT && extent->slot_bytes <= BLOCK_BYTES &&
	       extent->data_start >= ((uint64_t)extent->capacity + 1) * sizeof(struct slot) &&
	       extent->data_start + (uint64_t)extent->capacity * extent->slot_bytes <= EXTENT_BYTES;
}

/* Returns how many of the extent's blocks have failed their check. */
static uint64_t adopt_extent(struct adoption *adoption, struct old_extent claimed, uint8_t *copy)
{
	const struct cache_files *files = &claimed.old->files;
	const struct extent *extent = (const struct extent *)copy;
	uint8_t room[BLOCK_BYTES];
	uint64_t damaged = 0;

	if (!cache_files_read(files, CACHE_ARENA, claimed.offset, copy, EXTENT_BYTES) ||
	    !has_sound_layout(extent))
		return 0;
	for (uint32_t position = 1; position <= extent->capacity; position++) {
		struct slot *slot = (struct slot *)copy + position;
		const uint8_t *stored = copy + bytes_offset(position, extent);

		if (!slot->length || slot->list == LIST_NONE)
			continue;
		if (claimed.old->sealed)
			slot->reads = slot->epoch;
		if (slot->length > extent->slot_bytes || !slot_check(slot, stored, room))
			damaged++;
		else if (!insert(adoption, slot, stored) && cache_tend(adoption->cache))
			insert(adoption, slot, stored);
		if (files->tables.shard_count)
			unchain(files, claimed.offset / EXTENT_BYTES << POSITION_BITS | position,
				&slot->digest);
	}
	return damaged;
}

static void run_adoption(void *argument)
{
	struct adoption *adoption = argument;
	CLEANUP(buffer_put) struct buffer copy = buffer_get(EXTENT_BYTES);
	struct old_extent extent;
	uint64_t damaged = 0;

	while (copy.bytes && !adoption->stopping && claim_extent(adoption, &extent)) {
		damaged += adopt_extent(adoption, extent, copy.bytes);
		free_extent(adoption, extent);
		maintenance_wake(adoption->cache);
	}
	if (damaged)
		log_warning("%" PRIu64 " blocks of the last worker's cache were damaged, and are "
			    "dropped",
			    damaged);
	if (adoption->stopping)
		return;
	free_old_caches(adoption);
	adoption->done(adoption->context);
	adoption->cache->adopting = false;
}

int cache_adopt(struct cache *cache, const struct cache_memory *old, size_t count,
		void (*done)(void *context), void *context)
{
	struct adoption *adoption =
		must_alloc(sizeof(*adoption) + count * sizeof(struct old_cache));

	ASSERT(!cache->adoption);
	*adoption = (struct adoption){ .cache = cache, .done = done, .context = context };
	pthread_mutex_init(&adoption->lock, NULL);
	for (; adoption->count < count; adoption->count++) {
		struct old_cache *each = &adoption->caches[adoption->count];
		struct arena_header header;

		memcpy(each->files.fds, old[adoption->count].fds, sizeof(each->files.fds));
		cache_files_read_tables(&each->files);
		each->sealed =
			cache_files_read(&each->files, CACHE_ARENA, 0, &header, sizeof(header)) &&
			header.sealed_extents;
		each->next_offset = EXTENT_BYTES;
	}
	measure(adoption);
	cache->adoption = adoption;
	cache->adopting = true;
	return thread_group_start(&adoption->thread, "adoption", run_adoption, adoption);
}

void cache_stop_adopting(struct cache *cache)
{
	struct adoption *adoption = cache->adoption;

	if (!adoption)
		return;
	adoption->stopping = true;
	thread_group_wait(&adoption->thread);
}

void cache_find_unadopted(struct cache *cache, struct wanted_block *wanted)
{
	struct adoption *adoption = cache->adoption;
	uint64_t frees;

	if (!cache->adopting)
		return;
	/* A chain may have led into an extent that was freed under the lookup. */
	do {
		frees = adoption->frees;
		for (size_t i = 0; i < adoption->count && !wanted->found; i++)
			cache_files_find(&adoption->caches[i].files, wanted);
	} while (!wanted->found && frees != adoption->frees);
	/* A block leaves the old cache only once it is in the new one, so look there last. */
	if (!wanted->found)
		wanted->found = cache_copy(cache, wanted->digest, wanted->destination);
	wanted->kept = false;
}

void adoption_fit(struct cache *cache, uint64_t limit)
{
	struct old_extent extent;

	/* The new arena's partly filled extents can briefly take more than has been freed. */
	limit += limit / 256 + 2 * MIB;
	while (cache->adopting &&
	       arena_used(cache->arena) + cache->placement.unadopted_bytes > limit &&
	       claim_extent(cache->adoption, &extent))
		free_extent(cache->adoption, extent);
}

void adoption_abandon(struct cache *cache)
{
	struct adoption *adoption = cache->adoption;

	if (!cache->adopting)
		return;
	adoption->abandoned = true;
	free_old_caches(adoption);
}

void adoption_destroy(struct cache *cache, bool keep_memory)
{
	struct adoption *adoption = cache->adoption;

	if (!adoption)
		return;
	cache_stop_adopting(cache);
	if (!keep_memory)
		free_old_caches(adoption);
	for (size_t i = 0; i < adoption->count; i++)
		descriptors_close(adoption->caches[i].files.fds, CACHE_FILES);
	free(adoption);
}
