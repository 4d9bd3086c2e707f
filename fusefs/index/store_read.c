/* The store's queries: an image's record, the digests of a range, and the list of all images. */
#include "index/store_internal.h"

/* Returns the key's index in `doubts`, or doubt_count if it is not there. */
static size_t find_doubt_locked(const struct store *store, struct image_key key)
{
	size_t i = 0;

	ASSERT_LOCKED(&store->doubting);
	while (i < store->doubt_count && memcmp(&store->doubts[i], &key, sizeof(key)) != 0)
		i++;
	return i;
}

static bool is_in_doubt(struct store *store, struct image_key key)
{
	WITH_LOCK(&store->doubting);

	return find_doubt_locked(store, key) < store->doubt_count;
}

void store_set_doubt(struct store *store, struct image_key key, bool doubt)
{
	WITH_LOCK(&store->doubting);
	size_t i = find_doubt_locked(store, key);

	if (!doubt && i < store->doubt_count) {
		store->doubts[i] = store->doubts[--store->doubt_count];
	} else if (doubt && i == store->doubt_count && store->current) {
		store->doubts = must_realloc(store->doubts, ++store->doubt_count * sizeof(key));
		store->doubts[i] = key;
	}
}

struct record_query {
	struct image_key key;
	struct record *record;
};

/* Loads a record, and checks that the image's manifests add up to its `manifest_sum`. */
static int get_verified_record(struct transaction *transaction)
{
	const struct record_query *query = transaction->context;
	int error = load_record(transaction, query->key, query->record);
	uint64_t sum = 0;
	struct manifest manifest;

	if (error)
		return error;
	for (uint64_t number = 0;
	     !(error = load_next_manifest(transaction, query->record->id, &number, &manifest));
	     number++)
		sum += manifest.checksum;
	if (error != MDB_NOTFOUND)
		return error;
	return sum == query->record->manifest_sum ? 0 : MDB_CORRUPTED;
}

int store_get_record(struct store *store, struct image_key key, struct record *record)
{
	int error = store_read(store, get_verified_record, &(struct record_query){ key, record });

	if (error == MDB_NOTFOUND)
		return -ENOENT;
	return error || is_in_doubt(store, key) ? -EIO : 0;
}

struct lookup {
	map_id id;
	struct block_range range;
	const bool *decided;
	struct content *contents;
};

static int look_up(struct transaction *transaction)
{
	const struct lookup *lookup = transaction->context;
	chunk_no loaded = UINT64_MAX;
	struct chunk chunk = { 0 };
	struct manifest manifest = { 0 };

	for (size_t i = 0; i < lookup->range.end - lookup->range.first; i++) {
		block_no block = lookup->range.first + i;
		chunk_no number = block / CHUNK_BLOCKS;

		if (lookup->decided[i])
			continue;
		if (loaded != number) {
			int error = 0;

			if (loaded / MANIFEST_CHUNKS != number / MANIFEST_CHUNKS)
				error = load_manifest(transaction, lookup->id,
						      number / MANIFEST_CHUNKS, &manifest);
			error = error
					?: load_chunk(transaction, lookup->id, number, &manifest,
						      &chunk);
			if (error)
				return error;
			loaded = number;
		}
		lookup->contents[i] = chunk_get(&chunk, block % CHUNK_BLOCKS);
	}
	return 0;
}

int store_lookup(struct store *store, map_id id, struct block_range range, const bool *decided,
		 struct content *contents)
{
	if (!store_read(store, look_up, &(struct lookup){ id, range, decided, contents }))
		return 0;
	for (size_t i = 0; i < range.end - range.first; i++)
		if (!decided[i])
			contents[i].kind = CONTENT_UNKNOWN;
	return -EIO;
}

struct visitor {
	void (*visit)(const struct stored_image *, void *);
	void *context;
};

static int visit_images(struct transaction *transaction)
{
	const struct visitor *visitor = transaction->context;
	char path[PATH_MAX + 1];
	struct stored_image image = { .path = path };
	struct pair_key key = { 0 };
	MDB_val value;
	int error;

	while (!(error = load_seek(transaction, transaction->database->images, &key, &value)
				 ?: decode_record(key, &value, &image.record, path))) {
		image.key = (struct image_key){ be64toh(key.high), be64toh(key.low) };
		visitor->visit(&image, visitor->context);
		key = pair_key(image.key.filesystem + (image.key.inode == UINT64_MAX),
			       image.key.inode + 1);
	}
	return error == MDB_NOTFOUND ? 0 : error;
}

int store_each_image(struct store *store, void (*visit)(const struct stored_image *, void *),
		     void *context)
{
	return store_read(store, visit_images, &(struct visitor){ visit, context }) ? -EIO : 0;
}
