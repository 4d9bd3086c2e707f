/* The store's structures and the format of its values, shared by the files that implement it. */
#pragma once

#include <endian.h>
#include <lmdb.h>

#include "index/faults.h"
#include "index/store.h"

/* One open index file. It outlives being set aside, since threads may still be reading it. */
struct database {
	MDB_env *env;
	MDB_dbi images, manifests, chunks; /* in the file, the manifests' table is named "seals" */
	pthread_key_t reader;		   /* each thread's read transaction, kept for reuse */
	atomic_bool damaged;		   /* no new transaction begins on it */
	struct database *older;
};

struct store {
	int directory;
	char *path;
	_Atomic nanoseconds written_at;
	struct database *_Atomic current; /* NULL if the index is bypassed */
	atomic_bool has_garbage;
	_Atomic uint64_t promise_epoch;	   /* 0 until it has been read */
	const char *_Atomic trouble;	   /* lasts until the store is closed */
	const char *_Atomic write_trouble; /* lasts until a write succeeds */

	pthread_mutex_t renewing;
	struct database *retired;
	unsigned int renewals;

	pthread_mutex_t doubting;
	struct image_key *doubts; /* few: one for each image whose record could not be written */
	size_t doubt_count;
};

/* The functions in this header return LMDB's error codes, in which an errno is positive. */
int database_open(const char *path, struct database **result);
void database_close(struct database *database);

/*
 * Checks the file's length against its header. A damaged free list makes LMDB write at any offset
 * without reporting an error, and this notices it.
 */
int database_check_length(const struct database *database);

/* Whether an error says that the file's contents are at fault. */
bool is_damage(int error);

/*
 * Returns the database to write to, after replacing it if it is damaged, or NULL if there is none.
 */
struct database *store_renew(struct store *store);

/* Big-endian, so that an image's chunks are stored in order. */
struct pair_key {
	uint64_t high, low;
};

static inline struct pair_key pair_key(uint64_t high, uint64_t low)
{
	return (struct pair_key){ htobe64(high), htobe64(low) };
}

#define AS_VALUE(object) (&(MDB_val){ sizeof(object), &(object) })

/*
 * Each value starts with a checksum. A chunk goes on with its two bitmaps and then its digests, and
 * a record with a struct record and then the image's path.
 */
#define CHECKSUM_BYTES sizeof(uint64_t)
#define CHUNK_HEADER_BYTES (CHECKSUM_BYTES + 2 * sizeof(chunk_bits))
#define RECORD_FIXED_BYTES offsetof(struct record, promise)
#define RECORD_HEADER_BYTES (CHECKSUM_BYTES + RECORD_FIXED_BYTES)

/*
 * Checksum manifests.
 *
 * A value's own checksum catches changed bytes, but not stale ones. LMDB is copy-on-write, so the
 * file also holds earlier versions of each chunk, with valid checksums, and a damaged or reverted
 * page can lead to one. Its digests would give a guest old data. So the checksums form a small
 * tree:
 *
 *     record     has the sum of the checksums of the image's manifests
 *     manifest   has a 32-bit fingerprint of the checksum of each of 128 chunks
 *     chunk      has the digests
 *
 * A write updates all three in one transaction. Opening an image checks its manifests against the
 * sum, and each lookup checks its chunk against the manifest. The cost is one more LMDB lookup on
 * each read, and reading 8 KiB for each GiB of the image at the open. An index that is rolled back
 * as a whole is consistent, so this does not detect it.
 */
#define MANIFEST_CHUNKS 128

struct manifest {
	uint64_t checksum;			/* 0 if it is not stored */
	uint32_t fingerprints[MANIFEST_CHUNKS]; /* 0 for a chunk that is not stored */
};

/* Bit 0 is set so that a stored chunk's fingerprint is never 0. */
static inline uint32_t fingerprint_of(uint64_t checksum)
{
	return (uint32_t)checksum | 1;
}

/* The checksum is seeded by the key, so that a value under the wrong key fails it too. */
uint64_t value_checksum(const MDB_val *key, const MDB_val *value);

/* What the load functions read through: a read transaction, or a batch's write transaction. */
struct transaction {
	struct database *database;
	MDB_txn *handle;
	MDB_cursor *cursor; /* only during a seek, or after one has crashed */
	void *context;
};

/*
 * Calls `run` in a read transaction. If it meets damage or crashes, flags the database as damaged.
 */
int store_read(struct store *store, int (*run)(struct transaction *), void *context);

/* Moves `key` to the first entry at or after it. */
int load_seek(struct transaction *transaction, MDB_dbi table, struct pair_key *key, MDB_val *value);

int load_record(struct transaction *transaction, struct image_key key, struct record *record);

/* A manifest that is not stored reads as all zeros. */
int load_manifest(struct transaction *transaction, map_id id, uint64_t number,
		  struct manifest *manifest);

/* Loads the first manifest at or after `*number`, and sets `*number` to its number. */
int load_next_manifest(struct transaction *transaction, map_id id, uint64_t *number,
		       struct manifest *manifest);

/*
 * Loads the version of a chunk that `manifest` names, or an empty chunk if it names none. The
 * digests point into LMDB's page, so they do not outlive the transaction.
 */
int load_chunk(struct transaction *transaction, map_id id, chunk_no number,
	       const struct manifest *manifest, struct chunk *chunk);

/* Verifies and decodes a record. `path` is NULL, or has room for PATH_MAX + 1 bytes. */
int decode_record(struct pair_key key, const MDB_val *value, struct record *record, char *path);
