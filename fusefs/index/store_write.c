#include "common/counters.h"
#include "common/log.h"
#include "index/lmdb_store.h"

/*
 * A batch dirties about a page for each chunk. Small batches bound the memory that this takes, the
 * free pages that copy-on-write leaves in the file, and the time that a mark waits for its turn.
 */
#define BATCH_CHUNKS 128

struct store_batch {
	struct store *store;
	MDB_txn *transaction;
	int error; /* LMDB's */
	size_t chunks;
	bool makes_garbage;
};

struct store_batch *store_begin(struct store *store)
{
	struct store_batch *batch = must_alloc(sizeof(*batch));

	batch->store = store;
	batch->error = store->env ? mdb_txn_begin(store->env, NULL, 0, &batch->transaction) : EIO;
	return batch;
}

bool store_batch_is_full(const struct store_batch *batch)
{
	return batch->error || batch->chunks >= BATCH_CHUNKS;
}

int store_commit(struct store_batch *batch)
{
	struct store *store = batch->store;
	int error = batch->error;

	if (error)
		mdb_txn_abort(batch->transaction);
	else
		error = mdb_txn_commit(batch->transaction);
	if (!error && batch->makes_garbage)
		store->has_garbage = true;
	free(batch);
	if (!error)
		return 0;
	counter_add(COUNTER_INDEX_ERRORS, 1);
	if (store->env)
		log_once("cannot write %s: %s; images are read from storage until that is mended",
			 store->path, mdb_strerror(error));
	return -EIO;
}

void store_abandon(struct store_batch *batch)
{
	mdb_txn_abort(batch->transaction);
	free(batch);
}

static bool get(struct store_batch *batch, MDB_dbi table, struct pair_key key, MDB_val *value)
{
	int error = batch->error ?: mdb_get(batch->transaction, table, AS_VALUE(key), value);

	if (error != MDB_NOTFOUND)
		batch->error = error;
	return !error;
}

/* Fills in the checksum, for which `bytes` has room at its start. */
static void put(struct store_batch *batch, MDB_dbi table, struct pair_key key, void *bytes,
		size_t size)
{
	MDB_val value = { size, bytes };
	uint64_t checksum = value_checksum(AS_VALUE(key), &value);

	memcpy(bytes, &checksum, sizeof(checksum));
	if (!batch->error)
		batch->error = mdb_put(batch->transaction, table, AS_VALUE(key), &value, 0);
}

static void erase(struct store_batch *batch, MDB_dbi table, struct pair_key key)
{
	int error = batch->error ?: mdb_del(batch->transaction, table, AS_VALUE(key), NULL);

	if (error != MDB_NOTFOUND)
		batch->error = error;
}

/* Returns whether there is one. A damaged record reads as zeros. */
static bool current_record(struct store_batch *batch, struct pair_key key, struct record *record)
{
	MDB_val value;

	*record = (struct record){ 0 };
	if (!get(batch, batch->store->images, key, &value))
		return false;
	decode_record(AS_VALUE(key), &value, record);
	return true;
}

void store_put_record(struct store_batch *batch, struct image_key key, const struct record *record,
		      const char *path)
{
	struct pair_key stored = pair_key(key.filesystem, key.inode);
	uint8_t bytes[RECORD_HEADER_BYTES + PATH_MAX];
	size_t length = strnlen(path, PATH_MAX);
	struct record old;

	if (current_record(batch, stored, &old) && old.id != record->id)
		batch->makes_garbage = true;
	memcpy(bytes + CHECKSUM_BYTES, record, sizeof(*record));
	memcpy(bytes + RECORD_HEADER_BYTES, path, length);
	put(batch, batch->store->images, stored, bytes, RECORD_HEADER_BYTES + length);
}

void store_delete_record(struct store_batch *batch, struct image_key key)
{
	batch->makes_garbage = true;
	erase(batch, batch->store->images, pair_key(key.filesystem, key.inode));
}

void store_relocate(struct store_batch *batch, const struct stored_image *seen, const char *path)
{
	struct record now;

	batch->chunks++;
	if (!current_record(batch, pair_key(seen->key.filesystem, seen->key.inode), &now) ||
	    memcmp(&now, &seen->record, sizeof(now)) != 0)
		return;
	if (path)
		store_put_record(batch, seen->key, &now, path);
	else
		store_delete_record(batch, seen->key);
}

static void uncount(uint64_t *known_blocks, const struct chunk *chunk)
{
	*known_blocks -= MIN(*known_blocks, chunk_count(chunk->known));
}

void store_merge_chunk(struct store_batch *batch, map_id id, chunk_no number, chunk_bits touched,
		       const struct chunk *update, uint64_t *known_blocks)
{
	uint8_t bytes[CHUNK_HEADER_BYTES + CHUNK_BLOCKS * sizeof(struct digest)];
	struct chunk merged = { .digests = (struct digest *)(bytes + CHUNK_HEADER_BYTES) }, old;
	struct pair_key key = pair_key(id, number);
	MDB_val value;

	if (!get(batch, batch->store->chunks, key, &value) ||
	    !decode_chunk(AS_VALUE(key), &value, &old))
		old = (struct chunk){ 0 };
	for (size_t i = 0; i < CHUNK_BLOCKS; i++) {
		struct content content = chunk_get(touched & chunk_bit(i) ? update : &old, i);

		chunk_set(&merged, i, &content);
	}
	uncount(known_blocks, &old);
	*known_blocks += chunk_count(merged.known);
	batch->chunks++;
	if (!merged.known) {
		erase(batch, batch->store->chunks, key);
		return;
	}
	memcpy(bytes + CHECKSUM_BYTES, &merged.known, sizeof(chunk_bits));
	memcpy(bytes + CHECKSUM_BYTES + sizeof(chunk_bits), &merged.data, sizeof(chunk_bits));
	put(batch, batch->store->chunks, key, bytes,
	    CHUNK_HEADER_BYTES + chunk_count(merged.data) * sizeof(struct digest));
}

bool store_delete_chunks(struct store_batch *batch, map_id id, chunk_no first, chunk_no end,
			 uint64_t *known_blocks)
{
	/* Deleting neighbours dirties few pages, so many count as one. */
	for (size_t deleted = 1; !store_batch_is_full(batch);
	     batch->chunks += deleted++ % 32 == 1) {
		struct pair_key key = pair_key(id, first);
		struct chunk chunk;
		MDB_val value;
		int error = seek_chunk(batch->store, batch->transaction, &key, &value);

		if (error != MDB_NOTFOUND)
			batch->error = error;
		if (error || be64toh(key.high) != id || be64toh(key.low) >= end)
			return !batch->error;
		if (known_blocks && decode_chunk(AS_VALUE(key), &value, &chunk))
			uncount(known_blocks, &chunk);
		erase(batch, batch->store->chunks, key);
		first = be64toh(key.low) + 1;
	}
	return false;
}
