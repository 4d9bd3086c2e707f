/* Write batches, which keep an image's chunks, manifests and record consistent with each other. */
#include <sys/resource.h>
#include <sys/statvfs.h>

#include "common/base/log.h"
#include "common/stats/counters.h"
#include "index/store_internal.h"

/*
 * A batch dirties about a page for each chunk. Small batches bound the memory that this takes, the
 * free pages that copy-on-write leaves in the file, and the time that a mark waits for its turn.
 */
#define BATCH_CHUNKS 128

struct store_batch {
	struct store *store;
	struct transaction transaction;
	int error; /* LMDB's */
	size_t chunks;
	bool makes_garbage;
	/* Changes to the totals of the record that ends the batch. Both wrap around to subtract. */
	uint64_t added_blocks, added_manifest_sum;
};

struct store_batch *store_begin(struct store *store)
{
	struct store_batch *batch = must_alloc(sizeof(*batch));
	struct transaction *transaction = &batch->transaction;

	batch->store = store;
	transaction->database = store_renew(store);
	faults_begin_write(store->directory);
	batch->error = transaction->database ? mdb_txn_begin(transaction->database->env, NULL, 0,
							     &transaction->handle)
					     : EIO;
	return batch;
}

bool store_batch_is_full(const struct store_batch *batch)
{
	return batch->error || batch->chunks >= BATCH_CHUNKS;
}

static const char *describe_failure(const struct store *store, int error)
{
	struct statvfs space;

	/* LMDB reports a short write as EIO. */
	if (error == ENOSPC || error == EDQUOT || error == MDB_MAP_FULL ||
	    (!fstatvfs(store->directory, &space) && space.f_blocks && !space.f_bavail))
		return "is full";
	return "cannot be written";
}

/*
 * Whether a failed write means that the file is damaged. A batch is small and its arguments are
 * valid, so errors that would normally blame the caller can only come from bad pages.
 */
static bool blames_the_file(int error)
{
	struct rlimit limit;

	if (error == EFBIG)
		return !getrlimit(RLIMIT_FSIZE, &limit) && limit.rlim_cur == RLIM_INFINITY;
	return is_damage(error) || error == MDB_NOTFOUND || error == EINVAL || error == ENOMEM;
}

int store_commit(struct store_batch *batch)
{
	struct database *database = batch->transaction.database;
	struct store *store = batch->store;
	int error = batch->error;

	if (!error) {
		store->written_at = clock_now(CLOCK_REALTIME);
		error = mdb_txn_commit(batch->transaction.handle)
				?: database_check_length(database);
		batch->transaction.handle = NULL;
	}
	if (!error && batch->makes_garbage)
		store->has_garbage = true;
	store_abandon(batch);
	if (!error) {
		store->write_trouble = NULL;
		return 0;
	}
	counter_add(COUNTER_INDEX_ERRORS, 1);
	if (!database)
		return -EIO;
	if (blames_the_file(error)) {
		database->damaged = true;
		store_renew(store);
		return -EUCLEAN;
	}
	store->write_trouble = describe_failure(store, error);
	log_once("cannot write %s: %s; images are read from storage until that is mended",
		 store->path, mdb_strerror(error));
	return -EIO;
}

void store_abandon(struct store_batch *batch)
{
	mdb_txn_abort(batch->transaction.handle);
	free(batch);
	faults_end_write();
}

/* Stores a value. Its checksum is written into the first bytes of `bytes`, and returned. */
static uint64_t put(struct store_batch *batch, MDB_dbi table, struct pair_key key, void *bytes,
		    size_t size)
{
	MDB_val value = { size, bytes };
	uint64_t checksum = value_checksum(AS_VALUE(key), &value);

	memcpy(bytes, &checksum, sizeof(checksum));
	if (!batch->error)
		batch->error = mdb_put(batch->transaction.handle, table, AS_VALUE(key), &value, 0);
	return checksum;
}

/* Returns whether the step succeeded. Finding nothing does not fail the batch. */
static bool note_result(struct store_batch *batch, int error)
{
	if (error != MDB_NOTFOUND)
		batch->error = error;
	return !error;
}

static void erase(struct store_batch *batch, MDB_dbi table, struct pair_key key)
{
	if (!batch->error)
		note_result(batch, mdb_del(batch->transaction.handle, table, AS_VALUE(key), NULL));
}

static bool current_record(struct store_batch *batch, struct image_key key, struct record *record)
{
	return !batch->error && note_result(batch, load_record(&batch->transaction, key, record));
}

void store_put_record(struct store_batch *batch, struct image_key key, struct record *record,
		      const char *path)
{
	uint8_t bytes[RECORD_HEADER_BYTES + PATH_MAX];
	size_t length = strnlen(path, PATH_MAX);
	struct record old = { 0 };

	if (current_record(batch, key, &old) && old.id != record->id) {
		batch->makes_garbage = true;
		old = (struct record){ 0 };
	}
	if (batch->error)
		return;
	record->known_blocks = old.known_blocks + batch->added_blocks;
	record->manifest_sum = old.manifest_sum + batch->added_manifest_sum;
	memcpy(bytes + CHECKSUM_BYTES, record, RECORD_FIXED_BYTES);
	memcpy(bytes + RECORD_HEADER_BYTES, path, length);
	/* The first release takes the NUL for the path's end, and drops the promise when it writes.
	 */
	if (record->promise && length + sizeof(record->promise) < PATH_MAX) {
		bytes[RECORD_HEADER_BYTES + length++] = '\0';
		memcpy(bytes + RECORD_HEADER_BYTES + length, &record->promise,
		       sizeof(record->promise));
		length += sizeof(record->promise);
	}
	put(batch, batch->transaction.database->images, pair_key(key.filesystem, key.inode), bytes,
	    RECORD_HEADER_BYTES + length);
}

void store_delete_record(struct store_batch *batch, struct image_key key)
{
	batch->makes_garbage = true;
	if (!batch->error)
		erase(batch, batch->transaction.database->images,
		      pair_key(key.filesystem, key.inode));
}

void store_relocate(struct store_batch *batch, const struct stored_image *seen, const char *path)
{
	struct record now;

	batch->chunks++;
	if (!current_record(batch, seen->key, &now) ||
	    memcmp(&now, &seen->record, sizeof(now)) != 0)
		return;
	if (path)
		store_put_record(batch, seen->key, &now, path);
	else
		store_delete_record(batch, seen->key);
}

static void put_manifest(struct store_batch *batch, map_id id, uint64_t number,
			 struct manifest *manifest)
{
	static const struct manifest empty;
	MDB_dbi table = batch->transaction.database->manifests;

	batch->added_manifest_sum -= manifest->checksum;
	if (memcmp(manifest->fingerprints, empty.fingerprints, sizeof(empty.fingerprints)) != 0)
		batch->added_manifest_sum +=
			put(batch, table, pair_key(id, number), manifest, sizeof(*manifest));
	else
		erase(batch, table, pair_key(id, number));
}

void store_merge_chunk(struct store_batch *batch, map_id id, chunk_no number, chunk_bits touched,
		       const struct chunk *update)
{
	uint8_t bytes[CHUNK_HEADER_BYTES + CHUNK_BLOCKS * sizeof(struct digest)];
	struct chunk merged = { .digests = (struct digest *)(bytes + CHUNK_HEADER_BYTES) }, old;
	struct pair_key key = pair_key(id, number);
	struct transaction *transaction = &batch->transaction;
	struct manifest manifest;

	if (batch->error ||
	    !note_result(batch, load_manifest(transaction, id, number / MANIFEST_CHUNKS, &manifest)
					?: load_chunk(transaction, id, number, &manifest, &old)))
		return;
	for (size_t i = 0; i < CHUNK_BLOCKS; i++) {
		struct content content = chunk_get(touched & chunk_bit(i) ? update : &old, i);

		chunk_set(&merged, i, &content);
	}
	batch->added_blocks += chunk_count(merged.known) - chunk_count(old.known);
	batch->chunks++;
	if (merged.known) {
		memcpy(bytes + CHECKSUM_BYTES, &merged.known, sizeof(chunk_bits));
		memcpy(bytes + CHECKSUM_BYTES + sizeof(chunk_bits), &merged.data,
		       sizeof(chunk_bits));
		manifest.fingerprints[number % MANIFEST_CHUNKS] = fingerprint_of(
			put(batch, transaction->database->chunks, key, bytes,
			    CHUNK_HEADER_BYTES + chunk_count(merged.data) * sizeof(struct digest)));
	} else {
		manifest.fingerprints[number % MANIFEST_CHUNKS] = 0;
		erase(batch, transaction->database->chunks, key);
	}
	put_manifest(batch, id, number / MANIFEST_CHUNKS, &manifest);
}

/* Deletes a range of one manifest's chunks, and returns whether there were any. */
static bool delete_in_manifest(struct store_batch *batch, map_id id, chunk_no first, chunk_no end,
			       struct manifest *manifest)
{
	size_t deleted = 0;
	struct chunk chunk;

	for (chunk_no number = first; number < end && !batch->error; number++) {
		if (!note_result(batch,
				 load_chunk(&batch->transaction, id, number, manifest, &chunk)) ||
		    !chunk.known)
			continue;
		batch->added_blocks -= chunk_count(chunk.known);
		manifest->fingerprints[number % MANIFEST_CHUNKS] = 0;
		erase(batch, batch->transaction.database->chunks, pair_key(id, number));
		/* Deleting neighbours dirties few pages, so many count as one. */
		batch->chunks += deleted++ % 32 == 0;
	}
	return deleted;
}

bool store_delete_chunks(struct store_batch *batch, map_id id, chunk_no first, chunk_no end)
{
	for (uint64_t number = first / MANIFEST_CHUNKS; !store_batch_is_full(batch); number++) {
		struct manifest manifest;

		if (!note_result(batch,
				 load_next_manifest(&batch->transaction, id, &number, &manifest)) ||
		    number * MANIFEST_CHUNKS >= end)
			return !batch->error;
		if (delete_in_manifest(batch, id, MAX(first, number * MANIFEST_CHUNKS),
				       MIN(end, (number + 1) * MANIFEST_CHUNKS), &manifest))
			put_manifest(batch, id, number, &manifest);
	}
	return false;
}
