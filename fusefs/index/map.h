/*
 * One open image's map from block to digest: pending changes in memory over chunks in the store.
 *
 * The map keeps the stored digests safe against a crash; docs/design/index.md has the argument. Its user
 * keeps them true: it holds a range lock from a lookup to the map_learn() that follows, wraps every
 * change in map_begin_change() and map_end_change(), and voids the map when someone else writes.
 */
#pragma once

#include <sys/queue.h>

#include "index/store.h"

/* The most blocks in one lookup: a request of 1 MiB that is not aligned. */
#define MAP_MAX_BLOCKS 257

struct map;

struct map_change {
	struct block_range range; /* empty if only the stamp moves */
	LIST_ENTRY(map_change) link;
};

/* Knows nothing until map_adopt(). */
struct map *map_open(struct store *store, struct image_key key);
void map_close(struct map *map);

/* Takes over the stored digests if they are still true of a file with this stamp. Call it once. */
void map_adopt(struct map *map, const struct file_version *file_version);

/* Where the image is, for its record. */
void map_set_path(struct map *map, const char *path);

/* Both return the ID that map_learn() wants. */
map_id map_lookup(struct map *map, struct block_range range, struct content *contents);
map_id map_current(struct map *map);

/* Notes what was read or written. Ignored if the map was voided since `id`, or memory is short. */
void map_learn(struct map *map, map_id id, struct block_range range,
	       const struct content *contents);

/* Forgets everything. Does no I/O; the record goes with the next commit or change. */
void map_invalidate(struct map *map);

/* Whether writes should teach it nothing for now, and leave the remaining room to reads. */
bool map_is_crowded(struct map *map);

bool map_is_empty(struct map *map);
uint64_t map_stored_blocks(struct map *map);

/*
 * Forgets the range in memory, and returns whether it is safe against a crash too. If not, the
 * store has a digest there and no mark: call map_protect_change(). Call map_end_change() in any
 * case.
 */
bool map_begin_change(struct map *map, struct map_change *change);

/*
 * Waits for the store. -ESTALE says that the store cannot be written, and may hold digests that a
 * crash would bring back. The caller must first durably give the file a ctime after *not_before,
 * then call map_disown().
 */
int map_protect_change(struct map *map, const struct map_change *change, nanoseconds *not_before);
void map_end_change(struct map *map, struct map_change *change);
void map_disown(struct map *map);

enum map_work {
	WORK_NONE,
	WORK_LATER,  /* there is something to commit */
	WORK_LARGE,  /* enough for a commit, though there is room for more */
	WORK_COMMIT, /* it has waited long enough */
	WORK_URGENT, /* it takes too much memory, or a voided record is still stored */
};
enum map_work map_work(struct map *map);

/* For indexing: waits, for a bounded time, while digests come faster than they are committed. */
void map_throttle(struct map *map);

/* Changes have come close to the stored marks' expiry, past which a crash costs every digest. */
bool map_needs_renewal(struct map *map);
void map_renew(struct map *map);

/*
 * A commit is map_freeze(), an fsync of the image if that returns true, then map_commit(); one at a
 * time. `file_version` is the file's at the freeze. `settle` clears the marks of all finished
 * changes, which otherwise linger for the next write.
 */
bool map_freeze(struct map *map, const struct file_version *file_version, bool settle);
int map_commit(struct map *map);
