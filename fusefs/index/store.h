/*
 * The store is the index on disk: a record for each image, and chunks of digests. An index that is
 * found to be damaged, at any time, is replaced by an empty one. Any thread may call these
 * functions.
 */
#pragma once

#include "index/record.h"

struct store;

/*
 * Never fails: an index that cannot be used is set aside with one message, and if no new one can
 * be made either, the store finds nothing and refuses every write.
 */
struct store *store_open(const char *state_dir);

/* Returns a store that finds nothing and refuses every write, without touching the file. */
struct store *store_open_none(const char *state_dir);

/*
 * A record's promise includes the epoch, which is constant while the store is open.
 * store_cancel_promises() gives the next one that is opened another, also after a power cut.
 */
uint64_t store_promise_epoch(struct store *store);
int store_cancel_promises(struct store *store);

/*
 * Returns the wall-clock time at which the latest commit began, or else when the store was opened.
 */
nanoseconds store_last_written(struct store *store);

/* Every other thread that has read from the store must have ended. */
void store_close(struct store *store);

/* -ENOENT says that there certainly is no record; any other error, that there may be one. */
int store_get_record(struct store *store, struct image_key key, struct record *record);

/*
 * A record is in doubt after a write of it has failed, and store_get_record() then fails for it.
 * That lasts until the doubt is cleared here or the store is closed.
 */
void store_set_doubt(struct store *store, struct image_key key, bool doubt);

/* Fills in each block of `range` that is not `decided`; after an error, as unknown. */
int store_lookup(struct store *store, map_id id, struct block_range range, const bool *decided,
		 struct content *contents);

struct stored_image {
	struct image_key key;
	struct record record;
	char *path; /* where the image was last seen */
};

/* Calls `visit` for each record, inside a read transaction: it must not block or use the store. */
int store_each_image(struct store *store, void (*visit)(const struct stored_image *, void *),
		     void *context);

/*
 * A batch is one write transaction. After a step fails, later steps do nothing, and store_commit()
 * reports the failure. Only one batch runs at a time and its dirty pages are held in memory, so
 * callers stop adding to it once store_batch_is_full().
 */
struct store_batch;

struct store_batch *store_begin(struct store *store);
bool store_batch_is_full(const struct store_batch *batch);

/*
 * Writes an image's record, and fills in its `known_blocks` and `manifest_sum`. A batch that
 * changes the image's chunks must call this afterwards.
 */
void store_put_record(struct store_batch *batch, struct image_key key, struct record *record,
		      const char *path);
void store_delete_record(struct store_batch *batch, struct image_key key);

/*
 * Stores a record's new path, or deletes the record if `path` is NULL. It does nothing if the
 * record has changed since it was `seen`.
 */
void store_relocate(struct store_batch *batch, const struct stored_image *seen, const char *path);

/* Overwrites the `touched` blocks of a chunk. */
void store_merge_chunk(struct store_batch *batch, map_id id, chunk_no number, chunk_bits touched,
		       const struct chunk *update);

/* Returns false if the batch filled up first. */
bool store_delete_chunks(struct store_batch *batch, map_id id, chunk_no first, chunk_no end);

/*
 * store_commit() returns 0 once the batch is durable. -EUCLEAN says that the index was damaged and
 * has been set aside, so the next batch does not go to it. Both functions free the batch.
 */
int store_commit(struct store_batch *batch);
void store_abandon(struct store_batch *batch);

/*
 * Deleting or replacing a record leaves its chunks behind as garbage. store_collect() deletes
 * those, and also replaces a damaged index. store_has_garbage() says whether it may have work.
 */
bool store_has_garbage(struct store *store);
void store_collect(struct store *store, const atomic_bool *stop);

struct store_usage {
	bool usable;
	const char *trouble; /* NULL, or a constant phrase that follows "the index" */
	uint64_t file_bytes, resident_bytes;
};
struct store_usage store_usage(struct store *store);
