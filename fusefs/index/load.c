/* Reads values from LMDB and verifies them, and runs read transactions that survive damage. */
#include <xxhash.h>

#include "common/stats/counters.h"
#include "index/store_internal.h"

uint64_t value_checksum(const MDB_val *key, const MDB_val *value)
{
	return XXH3_64bits_withSeed((uint8_t *)value->mv_data + CHECKSUM_BYTES,
				    value->mv_size - CHECKSUM_BYTES,
				    XXH3_64bits(key->mv_data, key->mv_size));
}

static uint64_t stored_checksum(const MDB_val *value)
{
	uint64_t checksum;

	memcpy(&checksum, value->mv_data, sizeof(checksum));
	return checksum;
}

static bool is_intact(struct pair_key key, const MDB_val *value, size_t min, size_t max)
{
	return value->mv_size >= min && value->mv_size <= max &&
	       stored_checksum(value) == value_checksum(AS_VALUE(key), value);
}

int decode_record(struct pair_key key, const MDB_val *value, struct record *record, char *path)
{
	const uint8_t *bytes = value->mv_data, *end = bytes + value->mv_size, *path_end;

	if (!is_intact(key, value, RECORD_HEADER_BYTES, RECORD_HEADER_BYTES + PATH_MAX))
		return MDB_CORRUPTED;
	memcpy(record, bytes + CHECKSUM_BYTES, RECORD_FIXED_BYTES);
	path_end = memchr(bytes + RECORD_HEADER_BYTES, '\0', value->mv_size - RECORD_HEADER_BYTES);
	record->promise = 0;
	if (path_end && (size_t)(end - path_end) > sizeof(record->promise))
		memcpy(&record->promise, path_end + 1, sizeof(record->promise));
	if (path)
		*(char *)mempcpy(path, bytes + RECORD_HEADER_BYTES,
				 value->mv_size - RECORD_HEADER_BYTES) = '\0';
	return 0;
}

static int decode_manifest(struct pair_key key, const MDB_val *value, struct manifest *manifest)
{
	if (!is_intact(key, value, sizeof(*manifest), sizeof(*manifest)))
		return MDB_CORRUPTED;
	memcpy(manifest, value->mv_data, sizeof(*manifest));
	return 0;
}

int load_seek(struct transaction *transaction, MDB_dbi table, struct pair_key *key, MDB_val *value)
{
	MDB_val found = *AS_VALUE(*key);
	int error = mdb_cursor_open(transaction->handle, table, &transaction->cursor);

	if (error)
		return error;
	error = mdb_cursor_get(transaction->cursor, &found, value, MDB_SET_RANGE);
	if (!error &&
	    (found.mv_size != sizeof(*key) || memcmp(found.mv_data, key, sizeof(*key)) < 0))
		error = MDB_CORRUPTED;
	if (!error)
		memmove(key, found.mv_data, sizeof(*key));
	mdb_cursor_close(transaction->cursor);
	transaction->cursor = NULL;
	return error;
}

int load_record(struct transaction *transaction, struct image_key key, struct record *record)
{
	struct pair_key stored = pair_key(key.filesystem, key.inode);
	MDB_val value;

	return mdb_get(transaction->handle, transaction->database->images, AS_VALUE(stored), &value)
		       ?: decode_record(stored, &value, record, NULL);
}

int load_manifest(struct transaction *transaction, map_id id, uint64_t number,
		  struct manifest *manifest)
{
	struct pair_key key = pair_key(id, number);
	MDB_val value;
	int error = mdb_get(transaction->handle, transaction->database->manifests, AS_VALUE(key),
			    &value);

	if (error != MDB_NOTFOUND)
		return error ?: decode_manifest(key, &value, manifest);
	*manifest = (struct manifest){ 0 };
	return 0;
}

int load_next_manifest(struct transaction *transaction, map_id id, uint64_t *number,
		       struct manifest *manifest)
{
	struct pair_key key = pair_key(id, *number);
	MDB_val value;
	int error = load_seek(transaction, transaction->database->manifests, &key, &value)
			    ?: decode_manifest(key, &value, manifest);

	*number = be64toh(key.low);
	return !error && be64toh(key.high) != id ? MDB_NOTFOUND : error;
}

int load_chunk(struct transaction *transaction, map_id id, chunk_no number,
	       const struct manifest *manifest, struct chunk *chunk)
{
	uint32_t fingerprint = manifest->fingerprints[number % MANIFEST_CHUNKS];
	struct pair_key key = pair_key(id, number);
	uint8_t *bytes;
	MDB_val value;
	int error;

	*chunk = (struct chunk){ 0 };
	if (!fingerprint)
		return 0;
	error = mdb_get(transaction->handle, transaction->database->chunks, AS_VALUE(key), &value);
	if (error)
		return error == MDB_NOTFOUND ? MDB_CORRUPTED : error;
	if (!is_intact(key, &value, CHUNK_HEADER_BYTES,
		       CHUNK_HEADER_BYTES + CHUNK_BLOCKS * sizeof(struct digest)) ||
	    fingerprint_of(stored_checksum(&value)) != fingerprint)
		return MDB_CORRUPTED;
	bytes = value.mv_data;
	memcpy(&chunk->known, bytes + CHECKSUM_BYTES, sizeof(chunk_bits));
	memcpy(&chunk->data, bytes + CHECKSUM_BYTES + sizeof(chunk_bits), sizeof(chunk_bits));
	chunk->digests = (struct digest *)(bytes + CHUNK_HEADER_BYTES);
	if (value.mv_size != CHUNK_HEADER_BYTES + chunk_count(chunk->data) * sizeof(struct digest))
		return MDB_CORRUPTED;
	return 0;
}

struct read_call {
	struct transaction transaction;
	int (*run)(struct transaction *);
};

static int begin_and_run(void *argument)
{
	struct read_call *call = argument;
	struct transaction *transaction = &call->transaction;
	int error;

	if (transaction->handle)
		return mdb_txn_renew(transaction->handle) ?: call->run(transaction);
	error = mdb_txn_begin(transaction->database->env, NULL, MDB_RDONLY, &transaction->handle);
	if (error)
		return error;
	pthread_setspecific(transaction->database->reader, transaction->handle);
	return call->run(transaction);
}

int store_read(struct store *store, int (*run)(struct transaction *), void *context)
{
	struct database *database = store->current;
	struct read_call call = { { .database = database, .context = context }, run };
	int error;

	if (!database || database->damaged)
		return EIO;
	call.transaction.handle = pthread_getspecific(database->reader);
	error = faults_catch(begin_and_run, &call);
	mdb_cursor_close(call.transaction.cursor);
	mdb_txn_reset(call.transaction.handle);
	/*
	 * Leave replacing the file to the next writer, since a reader must never wait for a write.
	 */
	if (is_damage(error)) {
		counter_add(COUNTER_INDEX_ERRORS, 1);
		database->damaged = true;
	}
	return error;
}
