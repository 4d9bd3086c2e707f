/* Garbage collection: deletes the chunks of images that were deleted or invalidated. */
#include "common/base/table.h"
#include "index/store_internal.h"

static int list_manifest_ids(struct transaction *transaction)
{
	struct table *ids = transaction->context;
	struct pair_key key = { 0 };
	MDB_val value;
	int error;

	while (!(error = load_seek(transaction, transaction->database->manifests, &key, &value)) &&
	       !table_find(ids, be64toh(key.high))) {
		table_insert(ids, must_alloc(sizeof(struct table_link)), be64toh(key.high));
		key.low = UINT64_MAX;
	}
	return error;
}

static void spare_id(const struct stored_image *image, void *ids)
{
	AUTO_FREE struct table_link *link = table_find(ids, image->record.id);

	if (link)
		table_remove(ids, link);
}

bool store_has_garbage(struct store *store)
{
	const struct database *database = store->current;

	return database && (store->has_garbage || database->damaged);
}

/*
 * Lists the map IDs that have manifests, and then strikes out those that have a record. Chunks are
 * only written together with their record, so in that order an ID that remains is certainly dead.
 */
void store_collect(struct store *store, const atomic_bool *stop)
{
	struct table_link *dead = NULL, *next;
	struct table ids = { 0 };

	store->has_garbage = false;
	store_renew(store);
	store_read(store, list_manifest_ids, &ids);
	if (!store_each_image(store, spare_id, &ids))
		dead = table_next(&ids, NULL);
	while (dead && !*stop) {
		struct store_batch *batch = store_begin(store);

		while (dead && store_delete_chunks(batch, dead->key, 0, UINT64_MAX))
			dead = table_next(&ids, dead);
		if (store_commit(batch))
			break;
	}
	for (dead = table_next(&ids, NULL); dead; dead = next) {
		next = table_next(&ids, dead);
		free(dead);
	}
	table_clear(&ids);
}
