/*
 * Remembers the counters and flush errors of closed images, and lists all images for `status`. They
 * are also saved in the supervisor's fd store, so that they outlive the worker.
 */
#include "handover/fd_store.h"
#include "image/internal.h"

#define MAX_PAST_IMAGES 1024

/* A RECORD_IMAGE in the fd store. Its key is the image's number, which its cached blocks carry. */
struct image_record {
	uint64_t filesystem, inode, size, indexed_bytes, write_bytes;
	uint64_t read_bytes[6];
	int64_t latest_error, latest_error_at, unreported_error;
	char path[];
};

/* Other versions read the record too, so a source keeps its position in read_bytes. */
static const enum read_source recorded_sources[] = { SOURCE_ZERO, SOURCE_CACHE,	  SOURCE_GUEST,
						     SOURCE_PEER, SOURCE_STORAGE, SOURCE_DISK };

_Static_assert(SOURCE_COUNT == 6, "the record has room for six sources");

static struct past_image *find_past_locked(struct image_set *set, struct image_key key)
{
	ASSERT_LOCKED(&set->lock);
	for (struct table_link *link = table_find(&set->past, key.inode); link;
	     link = table_find_next(link))
		if (key_equal(container_of(link, struct past_image, link)->info.key, key))
			return container_of(link, struct past_image, link);
	return NULL;
}

bool history_has(struct image_set *set, struct image_key key)
{
	return find_past_locked(set, key);
}

static void drop_past(struct image_set *set, struct past_image *past)
{
	table_remove(&set->past, &past->link);
	TAILQ_REMOVE(&set->past_by_age, past, age);
	free(past->info.path);
	free(past);
}

void history_forget(struct image_set *set, struct image_key key)
{
	struct past_image *past = find_past_locked(set, key);

	if (past) {
		fd_store_delete(RECORD_IMAGE, past->number);
		drop_past(set, past);
	}
}

void history_clear(struct image_set *set)
{
	while (set->past.count)
		drop_past(set, TAILQ_FIRST(&set->past_by_age));
	table_clear(&set->past);
}

static struct image_info describe_locked(struct image *image)
{
	struct image_info info = {
		.key = image->key,
		.path = must_format("%s", image->path),
		.size = image->size,
		.indexed_bytes = map_stored_blocks(image->map) * BLOCK_BYTES,
		.cached_bytes = quotas_image_bytes(cache_quotas(image->set->cache), image->number),
		.opens = image->opens,
		.immutable = image->immutable,
		.write_bytes = image->write_bytes,
	};

	ASSERT_LOCKED(&image->set->lock);
	for (int source = 0; source < SOURCE_COUNT; source++)
		info.read_bytes[source] = image->read_bytes[source];
	return info;
}

static struct past_image *add_past(struct image_set *set, struct image_info info,
				   unsigned int number, struct flush_errors errors)
{
	struct past_image *past = must_alloc(sizeof(*past));

	*past = (struct past_image){ .info = info, .number = number, .flush_errors = errors };
	past->info.opens = 0;
	table_insert(&set->past, &past->link, info.key.inode);
	TAILQ_INSERT_TAIL(&set->past_by_age, past, age);
	return past;
}

void history_note(struct image *image)
{
	struct image_info info = describe_locked(image);
	size_t length = sizeof(struct image_record) + strlen(info.path);
	AUTO_FREE struct image_record *record = must_alloc(length + 1);

	*record = (struct image_record){ .filesystem = info.key.filesystem,
					 .inode = info.key.inode,
					 .size = info.size,
					 .indexed_bytes = info.indexed_bytes,
					 .write_bytes = info.write_bytes,
					 .latest_error = image->flush_errors.latest,
					 .latest_error_at = image->flush_errors.latest_at,
					 .unreported_error = image->flush_errors.unreported };
	for (size_t i = 0; i < SOURCE_COUNT; i++)
		record->read_bytes[i] = info.read_bytes[recorded_sources[i]];
	memcpy(record->path, info.path, strlen(info.path) + 1);
	fd_store_put(RECORD_IMAGE, image->number, record, length, -1);
	free(info.path);
}

void history_inherit(struct image_set *set)
{
	const struct link_message *message;

	for (size_t cursor = 0; (message = fd_store_next(RECORD_IMAGE, &cursor));) {
		const struct image_record *record = (const void *)message->bytes;
		struct image_info info = { .key = { record->filesystem, record->inode },
					   .path = must_format("%s", record->path),
					   .size = record->size,
					   .indexed_bytes = record->indexed_bytes,
					   .write_bytes = record->write_bytes };

		for (size_t i = 0; i < SOURCE_COUNT; i++)
			info.read_bytes[recorded_sources[i]] = record->read_bytes[i];
		add_past(set, info, message->header.key,
			 (struct flush_errors){ (int)record->unreported_error,
						(int)record->latest_error,
						record->latest_error_at });
		set->next_number = MAX(set->next_number, message->header.key + 1);
	}
}

void history_save(struct image *image)
{
	struct image_set *set = image->set;
	struct past_image *past;

	ASSERT_LOCKED(&set->lock);
	if (image->deleted) {
		fd_store_delete(RECORD_IMAGE, image->number);
		return;
	}
	if (set->past.count >= MAX_PAST_IMAGES)
		history_forget(set, TAILQ_FIRST(&set->past_by_age)->info.key);
	past = add_past(set, describe_locked(image), image->number, image->flush_errors);
	past->broken_identity = image->broken_identity;
	history_note(image);
}

void history_restore(struct image *image)
{
	struct past_image *past = find_past_locked(image->set, image->key);

	image->number = past ? past->number : image->set->next_number++;
	if (!past)
		return;
	image->flush_errors = past->flush_errors;
	image->broken_identity = past->broken_identity;
	image->write_bytes = past->info.write_bytes;
	for (int source = 0; source < SOURCE_COUNT; source++)
		image->read_bytes[source] = past->info.read_bytes[source];
	drop_past(image->set, past);
}

struct listing {
	struct image_info *rows;
	size_t count;
};

static void add_row(struct listing *listing, struct image_info row)
{
	if (listing->count % 256 == 0)
		listing->rows = must_realloc(listing->rows, (listing->count + 256) * sizeof(row));
	row.indexed_bytes = MIN(row.indexed_bytes, row.size);
	listing->rows[listing->count++] = row;
}

static void add_stored(const struct stored_image *image, void *listing)
{
	if (image->record.id)
		add_row(listing, (struct image_info){
					 .key = image->key,
					 .path = must_format("%s", image->path),
					 .size = image->record.file_version.size,
					 .indexed_bytes = image->record.known_blocks * BLOCK_BYTES,
					 .immutable = image->record.promise,
				 });
}

static int compare_paths(const void *left, const void *right)
{
	return strcmp(((const struct image_info *)left)->path,
		      ((const struct image_info *)right)->path);
}

struct image_info *image_set_list(struct image_set *set, size_t *count)
{
	struct listing stored = { 0 }, listing = { 0 };
	const struct past_image *past;

	store_each_image(set->store, add_stored, &stored);
	pthread_mutex_lock(&set->lock);
	for (size_t i = 0; i < stored.count; i++) {
		struct past_image *closed = find_past_locked(set, stored.rows[i].key);

		if (closed)
			closed->info.immutable = stored.rows[i].immutable;
		if (closed || registry_find(set, stored.rows[i].key))
			free(stored.rows[i].path);
		else
			add_row(&listing, stored.rows[i]);
	}
	for (struct table_link *link = NULL; (link = table_next(&set->images, link));)
		add_row(&listing, describe_locked(container_of(link, struct image, link)));
	TAILQ_FOREACH(past, &set->past_by_age, age) {
		add_row(&listing, past->info);
		listing.rows[listing.count - 1].path = must_format("%s", past->info.path);
		listing.rows[listing.count - 1].cached_bytes =
			quotas_image_bytes(cache_quotas(set->cache), past->number);
	}
	for (size_t i = 0; i < listing.count; i++)
		listing.rows[i].policy = rules_apply(&set->rules, listing.rows[i].path);
	pthread_mutex_unlock(&set->lock);
	free(stored.rows);
	if (listing.count)
		qsort(listing.rows, listing.count, sizeof(*listing.rows), compare_paths);
	*count = listing.count;
	return listing.rows;
}

void image_list_free(struct image_info *list, size_t count)
{
	for (size_t i = 0; i < count; i++)
		free(list[i].path);
	free(list);
}
