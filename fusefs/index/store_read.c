#include <xxhash.h>

#include "common/counters.h"
#include "common/log.h"
#include "index/lmdb_store.h"

uint64_t value_checksum(const MDB_val *key, const MDB_val *value)
{
	return XXH3_64bits_withSeed((uint8_t *)value->mv_data + CHECKSUM_BYTES,
				    value->mv_size - CHECKSUM_BYTES,
				    XXH3_64bits(key->mv_data, key->mv_size));
}

static bool is_intact(const MDB_val *key, const MDB_val *value, size_t least, size_t most)
{
	if (key->mv_size == sizeof(struct pair_key) && value->mv_size >= least &&
	    value->mv_size <= most) {
		uint64_t checksum = value_checksum(key, value);

		if (!memcmp(value->mv_data, &checksum, sizeof(checksum)))
			return true;
	}
	counter_add(COUNTER_INDEX_ERRORS, 1);
	log_once("the index has a damaged entry, which is ignored; check the state directory's "
		 "disk");
	return false;
}

bool decode_chunk(const MDB_val *key, const MDB_val *value, struct chunk *chunk)
{
	uint8_t *bytes = value->mv_data;

	if (!is_intact(key, value, CHUNK_HEADER_BYTES,
		       CHUNK_HEADER_BYTES + CHUNK_BLOCKS * sizeof(struct digest)))
		return false;
	memcpy(&chunk->known, bytes + CHECKSUM_BYTES, sizeof(chunk_bits));
	memcpy(&chunk->data, bytes + CHECKSUM_BYTES + sizeof(chunk_bits), sizeof(chunk_bits));
	chunk->digests = (struct digest *)(bytes + CHUNK_HEADER_BYTES);
	return value->mv_size ==
	       CHUNK_HEADER_BYTES + chunk_count(chunk->data) * sizeof(struct digest);
}

bool decode_record(const MDB_val *key, const MDB_val *value, struct record *record)
{
	if (!is_intact(key, value, RECORD_HEADER_BYTES, RECORD_HEADER_BYTES + PATH_MAX))
		return false;
	memcpy(record, (uint8_t *)value->mv_data + CHECKSUM_BYTES, sizeof(*record));
	return true;
}

MDB_txn *reader_begin(struct store *store)
{
	MDB_txn *transaction = pthread_getspecific(store->reader);

	if (transaction)
		return mdb_txn_renew(transaction) ? NULL : transaction;
	if (!store->env || mdb_txn_begin(store->env, NULL, MDB_RDONLY, &transaction))
		return NULL;
	pthread_setspecific(store->reader, transaction);
	return transaction;
}

/* Hold `doubting`. Returns doubt_count if there is none. */
static size_t find_doubt(const struct store *store, struct image_key key)
{
	size_t i = 0;

	while (i < store->doubt_count && memcmp(&store->doubts[i], &key, sizeof(key)) != 0)
		i++;
	return i;
}

static bool is_in_doubt(struct store *store, struct image_key key)
{
	WITH_LOCK(&store->doubting);

	return find_doubt(store, key) < store->doubt_count;
}

void store_set_doubt(struct store *store, struct image_key key, bool doubt)
{
	WITH_LOCK(&store->doubting);
	size_t i = find_doubt(store, key);

	if (!doubt && i < store->doubt_count) {
		store->doubts[i] = store->doubts[--store->doubt_count];
	} else if (doubt && i == store->doubt_count && store->env) {
		store->doubts = must_realloc(store->doubts, ++store->doubt_count * sizeof(key));
		store->doubts[i] = key;
	}
}

int store_get_record(struct store *store, struct image_key key, struct record *record)
{
	CLEANUP(reader_end) MDB_txn *transaction = reader_begin(store);
	struct pair_key stored = pair_key(key.filesystem, key.inode);
	MDB_val value;
	int error;

	if (!transaction)
		return -EIO;
	error = mdb_get(transaction, store->images, AS_VALUE(stored), &value);
	if (error)
		return error == MDB_NOTFOUND ? -ENOENT : -EIO;
	return !is_in_doubt(store, key) && decode_record(AS_VALUE(stored), &value, record) ? 0
											   : -EIO;
}

void store_lookup(struct store *store, map_id id, struct block_range range, const bool *decided,
		  struct content *contents)
{
	CLEANUP(reader_end) MDB_txn *transaction = reader_begin(store);
	chunk_no loaded = UINT64_MAX;
	struct chunk chunk = { 0 };

	for (block_no block = range.first; block < range.end; block++) {
		if (decided[block - range.first])
			continue;
		if (loaded != block / CHUNK_BLOCKS) {
			struct pair_key key = pair_key(id, block / CHUNK_BLOCKS);
			MDB_val value;

			loaded = block / CHUNK_BLOCKS;
			if (!transaction ||
			    mdb_get(transaction, store->chunks, AS_VALUE(key), &value) ||
			    !decode_chunk(AS_VALUE(key), &value, &chunk))
				chunk = (struct chunk){ 0 };
		}
		contents[block - range.first] = chunk_get(&chunk, block % CHUNK_BLOCKS);
	}
}

int store_each_image(struct store *store, void (*visit)(const struct stored_image *, void *),
		     void *context)
{
	CLEANUP(reader_end) MDB_txn *transaction = reader_begin(store);
	MDB_cursor *cursor;
	MDB_val key, value;
	int error;

	if (!transaction || mdb_cursor_open(transaction, store->images, &cursor))
		return -EIO;
	while (!(error = mdb_cursor_get(cursor, &key, &value, MDB_NEXT))) {
		char path[PATH_MAX + 1] = "";
		struct stored_image image = { .path = path };
		struct pair_key stored = { 0 };

		memcpy(&stored, key.mv_data, MIN(key.mv_size, sizeof(stored)));
		image.key = (struct image_key){ be64toh(stored.high), be64toh(stored.low) };
		if (decode_record(&key, &value, &image.record))
			memcpy(path, (char *)value.mv_data + RECORD_HEADER_BYTES,
			       value.mv_size - RECORD_HEADER_BYTES);
		visit(&image, context);
	}
	mdb_cursor_close(cursor);
	return error == MDB_NOTFOUND ? 0 : -EIO;
}

int seek_chunk(struct store *store, MDB_txn *transaction, struct pair_key *key, MDB_val *value)
{
	MDB_val found = *AS_VALUE(*key);
	MDB_cursor *cursor;
	int error = mdb_cursor_open(transaction, store->chunks, &cursor);

	if (error)
		return error;
	error = mdb_cursor_get(cursor, &found, value, MDB_SET_RANGE);
	if (!error &&
	    (found.mv_size != sizeof(*key) || memcmp(found.mv_data, key, sizeof(*key)) < 0))
		error = MDB_CORRUPTED;
	if (!error)
		memmove(key, found.mv_data, sizeof(*key));
	mdb_cursor_close(cursor);
	return error;
}
