/*
 * One open image's map from block number to digest. It is a layer of pending changes in memory over
 * the chunks in the store.
 *
 * The map makes sure that a crash cannot bring back a stale digest; map_change.c and
 * docs/design/index.md say how. The caller must keep the digests true while the mount runs:
 *
 * - It holds a range lock from a lookup until the map_learn() that follows.
 * - It wraps every change to the file in map_begin_change() and map_end_change().
 * - It invalidates the map when anyone else changes the file.
 */
#pragma once

#include <sys/queue.h>

#include "index/store.h"

/* The most blocks in one lookup: a request of 1 MiB that is not aligned. */
#define MAP_MAX_BLOCKS 257

struct map;

struct map_change {
	struct block_range range; /* empty if only the file version changes */
	LIST_ENTRY(map_change) link;
};

/* Returns an empty map. It does not use the stored digests until map_adopt(). */
struct map *map_open(struct store *store, struct image_key key);
void map_close(struct map *map);

/*
 * Takes over the stored digests if they still hold for this version of the file. Call it once.
 * `identity` is that of an immutable file, or 0. Returns true if the digests were taken over only
 * because they were stored under that promise, though the file's times have moved since.
 */
bool map_adopt(struct map *map, const struct file_version *file_version, uint64_t identity);

/* These get and set the record's `promise`. */
uint64_t map_promise(struct map *map);
void map_set_promise(struct map *map, uint64_t promise);

/* Has the record written again, since the file's version has moved and the digests still hold. */
void map_note_touch(struct map *map);

/* Sets the path that is stored in the image's record. */
void map_set_path(struct map *map, const char *path);

/*
 * map_lookup() fills in `contents` for up to MAP_MAX_BLOCKS blocks. Both functions return the map's
 * current ID, to be passed to map_learn().
 */
map_id map_lookup(struct map *map, struct block_range range, struct content *contents);
map_id map_current(struct map *map);

/*
 * Notes the contents of blocks that were read or written. It does nothing if the map has been
 * invalidated since `id` was current, or if too many changes are pending.
 */
void map_learn(struct map *map, map_id id, struct block_range range,
	       const struct content *contents);

/* Forgets every digest. It does no I/O: the next commit or change deletes the stored record. */
void map_invalidate(struct map *map);

/* Whether so much is pending that writes should not add digests, to leave the room to reads. */
bool map_is_crowded(struct map *map);

bool map_is_empty(struct map *map);
uint64_t map_stored_blocks(struct map *map);

/*
 * Forgets the range's digests in memory, and returns whether the change may go ahead. If it returns
 * false, the store may have a digest there that no write-intent mark covers, and the caller must
 * call map_protect_change() first. In either case, call map_end_change() afterwards.
 */
bool map_begin_change(struct map *map, struct map_change *change);

/*
 * Makes the change safe against a crash, and waits for the store to sync that. Returns -ESTALE if
 * the store cannot be written and may hold digests that a crash would bring back. Before it makes
 * the change, the caller must then durably give the file a ctime later than *not_before, so that
 * the stored record no longer fits it, and call map_disown().
 */
int map_protect_change(struct map *map, const struct map_change *change, nanoseconds *not_before);
void map_end_change(struct map *map, struct map_change *change);

/*
 * A stored promise would forgive the new ctime, so call this first. It fails only if the record is
 * known to have had one.
 */
int map_cancel_promise(struct map *map);

/* Says that the stored record no longer fits the file, so changes need no more protection. */
void map_disown(struct map *map);

/* How pressing a commit is. */
enum map_work {
	WORK_NONE,
	WORK_LATER,  /* there is something to commit */
	WORK_LARGE,  /* enough for a commit, though there is room for more */
	WORK_COMMIT, /* it has waited long enough */
	WORK_URGENT, /* it takes too much memory, or an invalidated record is still stored */
};
enum map_work map_work(struct map *map);

/* Slows down bulk indexing: waits up to a second while too many digests are pending. */
void map_throttle(struct map *map);

/*
 * Whether the stored marks' expiry has fallen behind the latest change. A crash after a change that
 * is past the expiry costs all of the image's digests. map_renew() stores a new expiry.
 */
bool map_needs_renewal(struct map *map);
void map_renew(struct map *map);

/*
 * A commit has three steps: map_freeze(), an fsync of the image if that returned true, and
 * map_commit(). The fsync makes the data durable before its digests are. Only one commit may run
 * for a map at a time.
 *
 * `file_version` is the file's version at the freeze. `clear_marks` clears the write-intent marks
 * of all finished changes, which otherwise linger for the next write.
 */
bool map_freeze(struct map *map, const struct file_version *file_version, bool clear_marks);
int map_commit(struct map *map);
