/*
 * Decides which of the earlier workers' caches are adopted, and keeps the records of their memory.
 *
 * A worker's own memory is in RECORD_ARENA and RECORD_TABLES. Its successor moves those descriptors
 * to RECORD_OLD_ARENA and RECORD_OLD_TABLES, and deletes them when it has adopted the blocks. So a
 * worker that finds old records knows that an adoption was under way. After an upgrade it carries
 * that on. After a crash it starts empty, since the adoption may be what crashed.
 */
#include "worker/inheritance.h"

#include "cache/adoption.h"
#include "cache/memfd.h"
#include "handover/fd_store.h"

static const enum record_kind own_kinds[CACHE_FILES] = { RECORD_ARENA, RECORD_TABLES };
static const enum record_kind old_kinds[CACHE_FILES] = { RECORD_OLD_ARENA, RECORD_OLD_TABLES };

/* The keys of the old records that are being adopted: the generation that first stored each. */
static struct {
	uint64_t *keys;
	size_t count;
} adopted;

static void on_adopted(void *images)
{
	for (size_t i = 0; i < adopted.count; i++)
		for (int file = 0; file < CACHE_FILES; file++)
			fd_store_delete(old_kinds[file], adopted.keys[i]);
	image_set_enforce_limits(images);
}

static int take_descriptor(enum record_kind kind, uint64_t key)
{
	struct link_message *record;

	for (size_t cursor = 0; (record = fd_store_next(kind, &cursor));)
		if (record->header.key == key)
			return take_fd(&record->fd);
	return -1;
}

/* Moves a cache's descriptors out of the inherited records, and stores them under `new_key`. */
static void add_cache(struct cache_memory **caches, const enum record_kind *kinds, uint64_t key,
		      uint64_t new_key)
{
	size_t i = adopted.count++;

	*caches = must_realloc(*caches, adopted.count * sizeof(**caches));
	adopted.keys = must_realloc(adopted.keys, adopted.count * sizeof(*adopted.keys));
	adopted.keys[i] = new_key;
	for (int file = 0; file < CACHE_FILES; file++) {
		(*caches)[i].fds[file] = take_descriptor(kinds[file], key);
		fd_store_put(old_kinds[file], new_key, NULL, 0, (*caches)[i].fds[file]);
	}
}

int inheritance_take(struct cache *cache, struct image_set *images, bool adopt)
{
	const struct start *start = fd_store_start();
	AUTO_FREE struct cache_memory *caches = NULL;
	const struct link_message *old;

	if (adopt && start->after_crash && fd_store_get(RECORD_OLD_ARENA)) {
		log_warning(
			"the last worker died while it adopted a cache, so this one starts empty");
	} else if (adopt && fd_store_get(RECORD_ARENA)) {
		add_cache(&caches, own_kinds, 0, start->generation);
		for (size_t cursor = 0; (old = fd_store_next(RECORD_OLD_ARENA, &cursor));)
			add_cache(&caches, old_kinds, old->header.key, old->header.key);
	}
	for (int file = 0; file < CACHE_FILES; file++)
		fd_store_put(own_kinds[file], 0, NULL, 0, cache_memory(cache).fds[file]);
	return caches ? cache_adopt(cache, caches, adopted.count, on_adopted, images) : 0;
}

/* Closing is not enough: a peerd that has hung still has the memory open, and would keep it. */
void inheritance_discard_rest(void)
{
	const struct link_message *record;

	for (int file = 0; file < CACHE_FILES; file++) {
		if ((record = fd_store_get(own_kinds[file])))
			memfd_discard(record->fd);
		for (size_t cursor = 0; (record = fd_store_next(old_kinds[file], &cursor));) {
			memfd_discard(record->fd);
			if (!adopted.count)
				fd_store_delete(old_kinds[file], record->header.key);
		}
	}
}
