/* Shared by the parts of the store. */
#pragma once

#include <endian.h>
#include <lmdb.h>

#include "index/faults.h"
#include "index/store.h"

/* One open index file. It outlives being set aside, since threads may still be reading it. */
struct database {
	MDB_env *env;
	MDB_dbi images, seals, chunks;
	pthread_key_t reader; /* each thread's read transaction, kept for reuse */
	atomic_bool damaged;  /* nothing more is begun on it */
	struct database *older;
};

struct store {
	int directory;
	char *path;
	_Atomic nanoseconds written_at;
	struct database *_Atomic current; /* NULL if the index is bypassed */
	atomic_bool has_garbage;
	const char *_Atomic trouble;	   /* lasts until the store is closed */
	const char *_Atomic write_trouble; /* lasts until a write succeeds */

	pthread_mutex_t renewing;
	struct database *retired;
	unsigned int renewals;

	pthread_mutex_t doubting;
	struct image_key *doubts; /* few: one for each image whose record could not be written */
	size_t doubt_count;
};

/* These return LMDB's errors, as all in this header do. */
int database_open(const char *path, struct database **result);
void database_close(struct database *database);

/* A damaged list of free pages makes LMDB write anywhere, without complaint. */
int database_check_length(const struct database *database);

/* Whether an error says that the file's contents are at fault. */
bool is_damage(int error);

/* The database to write to, which replaces a damaged one; or NULL. */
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

/* Each value is a checksum, then one of these, then digests or a path. */
#define CHECKSUM_BYTES sizeof(uint64_t)
#define CHUNK_HEADER_BYTES (CHECKSUM_BYTES + 2 * sizeof(chunk_bits))
#define RECORD_HEADER_BYTES (CHECKSUM_BYTES + sizeof(struct record))

/*
 * The file also holds earlier versions of a chunk, with sound checksums, and a damaged page can
 * lead to one. So a seal names the current version of its chunks, and a record that of its seals.
 */
#define MANIFEST_CHUNKS 128

struct manifest {
	uint64_t checksum;		  /* 0 if it is not stored */
	uint32_t prints[MANIFEST_CHUNKS]; /* 0 for a chunk that is not stored */
};

static inline uint32_t print_of(uint64_t checksum)
{
	return (uint32_t)checksum | 1;
}

uint64_t value_checksum(const MDB_val *key, const MDB_val *value);

/* A transaction, for reading. */
struct view {
	struct database *database;
	MDB_txn *transaction;
	MDB_cursor *cursor; /* only during a seek, or after one has crashed */
	void *context;
};

/* Calls `run` in a read transaction, and notes any damage that it meets or crashes on. */
int store_reader(struct store *store, int (*run)(struct view *), void *context);

/* Moves `key` to the first entry at or after it. */
int load_seek(struct view *view, MDB_dbi table, struct pair_key *key, MDB_val *value);

int load_record(struct view *view, struct image_key key, struct record *record);

/* One that is not stored reads as zeros. */
int load_manifest(struct view *view, map_id id, uint64_t number, struct manifest *manifest);

/* The first at or after `*number`, which it moves there. */
int load_next_manifest(struct view *view, map_id id, uint64_t *number, struct manifest *manifest);

/* The version that `manifest` names, or an empty one. The digests stay in LMDB's page. */
int load_chunk(struct view *view, map_id id, chunk_no number, const struct manifest *manifest,
	       struct chunk *chunk);

/* Also gives the path, in PATH_MAX + 1 bytes, unless that is NULL. */
int decode_record(struct pair_key key, const MDB_val *value, struct record *record, char *path);
