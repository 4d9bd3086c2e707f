/* The rows of `status`: open images, the counters of closed ones, and what the index knows. */
#include "image/state.h"

#define MOST_PAST_IMAGES 1024

static struct past_image *find_past(struct image_set *set, struct image_key key)
{
	for (struct table_link *link = table_find(&set->past, key.inode); link;
	     link = table_find_next(link))
		if (key_equal(container_of(link, struct past_image, link)->info.key, key))
			return container_of(link, struct past_image, link);
	return NULL;
}

bool history_has(struct image_set *set, struct image_key key)
{
	return find_past(set, key);
}

void history_forget(struct image_set *set, struct image_key key)
{
	struct past_image *past = find_past(set, key);

	if (!past)
		return;
	table_remove(&set->past, &past->link);
	TAILQ_REMOVE(&set->past_by_age, past, age);
	free(past->info.path);
	free(past);
}

void history_clear(struct image_set *set)
{
	while (set->past.count)
		history_forget(set, TAILQ_FIRST(&set->past_by_age)->info.key);
	table_clear(&set->past);
}

static struct image_info describe(struct image *image)
{
	struct image_info info = {
		.key = image->key,
		.path = must_format("%s", image->path),
		.size = image->size,
		.indexed_bytes = map_stored_blocks(image->map) * BLOCK_BYTES,
		.cached_bytes = shares_image_bytes(cache_shares(image->set->cache), image->number),
		.opens = image->opens,
		.write_bytes = image->write_bytes,
	};

	for (int source = 0; source < SOURCE_COUNT; source++)
		info.read_bytes[source] = image->read_bytes[source];
	return info;
}

void history_save(struct image *image)
{
	struct image_set *set = image->set;
	struct past_image *past;

	if (image->deleted)
		return;
	if (set->past.count == MOST_PAST_IMAGES)
		history_forget(set, TAILQ_FIRST(&set->past_by_age)->info.key);
	past = must_alloc(sizeof(*past));
	past->info = describe(image);
	past->number = image->number;
	table_insert(&set->past, &past->link, image->key.inode);
	TAILQ_INSERT_TAIL(&set->past_by_age, past, age);
}

void history_restore(struct image *image)
{
	const struct past_image *past = find_past(image->set, image->key);

	image->number = past ? past->number : image->set->next_number++;
	if (!past)
		return;
	image->write_bytes = past->info.write_bytes;
	for (int source = 0; source < SOURCE_COUNT; source++)
		image->read_bytes[source] = past->info.read_bytes[source];
	history_forget(image->set, image->key);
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
					 .size = image->record.stamp.size,
					 .indexed_bytes = image->record.known_blocks * BLOCK_BYTES,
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
		if (registry_find(set, stored.rows[i].key) || find_past(set, stored.rows[i].key))
			free(stored.rows[i].path);
		else
			add_row(&listing, stored.rows[i]);
	}
	for (struct table_link *link = NULL; (link = table_next(&set->images, link));)
		add_row(&listing, describe(container_of(link, struct image, link)));
	TAILQ_FOREACH(past, &set->past_by_age, age) {
		add_row(&listing, past->info);
		listing.rows[listing.count - 1].path = must_format("%s", past->info.path);
		listing.rows[listing.count - 1].cached_bytes =
			shares_image_bytes(cache_shares(set->cache), past->number);
	}
	for (size_t i = 0; i < listing.count; i++)
		listing.rows[i].treatment = rules_apply(&set->rules, listing.rows[i].path);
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
