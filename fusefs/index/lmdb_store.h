/* Shared by the parts of the store. */
#pragma once

#include <endian.h>
#include <lmdb.h>

#include "index/store.h"

struct store {
	MDB_env *env; /* NULL if the index is bypassed */
	MDB_dbi images, chunks;
	pthread_key_t reader; /* each thread's read transaction, kept for reuse */
	atomic_bool has_garbage;
	char *path;

	pthread_mutex_t doubting;
	struct image_key *doubts; /* few: one for each image whose record could not be written */
	size_t doubt_count;
};

/* Big-endian, so that an image's chunks are stored in order. */
struct pair_key {
	uint64_t high, low;
};

static inline struct pair_key pair_key(uint64_t high, uint64_t low)
{
	return (struct pair_key){ htobe64(high), htobe64(low) };
}

#define AS_VALUE(object) (&(MDB_val){ sizeof(object), &(object) })

/* Each value is a checksum, then one of these, then digests or a path. */
#define CHECKSUM_BYTES sizeof(uint64_t)
#define CHUNK_HEADER_BYTES (CHECKSUM_BYTES + 2 * sizeof(chunk_bits))
#define RECORD_HEADER_BYTES (CHECKSUM_BYTES + sizeof(struct record))

uint64_t value_checksum(const MDB_val *key, const MDB_val *value);

/* These return false for a damaged value. The digests stay in LMDB's page. */
bool decode_chunk(const MDB_val *key, const MDB_val *value, struct chunk *chunk);
bool decode_record(const MDB_val *key, const MDB_val *value, struct record *record);

/* Moves `key` to the first chunk at or after it. Returns LMDB's error. */
int seek_chunk(struct store *store, MDB_txn *transaction, struct pair_key *key, MDB_val *value);

/* NULL if there is no index. */
MDB_txn *reader_begin(struct store *store);

static inline void reader_end(MDB_txn **transaction)
{
	if (*transaction)
		mdb_txn_reset(*transaction);
}
