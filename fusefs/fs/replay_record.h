/*
 * Replay records make it safe to repeat a request that is not idempotent.
 *
 * A worker can die after it has made a change and before it has replied, and the next worker then
 * gets the request again (see inflight.h). A second mkdir or unlink would fail, and a second
 * exchange of two names would undo the first. So a handler checks that the change has not been
 * made, puts a record in the fd store, makes the change, replies, and deletes the record.
 *
 * If a repeated request has a record, and the filesystem shows the change, the earlier worker is
 * taken to have made it, and the request succeeds. Otherwise it is carried out as usual. This costs
 * two messages to the supervisor for each such request. It cannot tell the earlier worker's change
 * from the same change made behind the mount in between.
 */
#pragma once

#include "common/base/util.h"

/* Loads the records that earlier workers left. Call it before any request is served. */
void replay_records_restore(void);

/* Frees the loaded copies. The fd store is not changed. */
void replay_records_clear(void);

/* The current request's record. Its scope must include the reply, since its end deletes it. */
struct replay_record {
	/* The fd store has a record for this request. */
	bool noted;
	bool repeated; /* an earlier worker put the record, with `inode` */
	uint64_t inode;
};

struct replay_record replay_record_begin(void);
void replay_record_end(const struct replay_record *record);
#define WITH_REPLAY_RECORD(name) \
	CLEANUP(replay_record_end) struct replay_record name = replay_record_begin()

/*
 * Puts the record in the fd store. Call it right before the change, having checked that the change
 * has not been made. `inode` is the file that is to be removed or renamed, or 0.
 */
void replay_record_note(struct replay_record *record, uint64_t inode);

/*
 * For a request that creates `name`: returns true if an earlier worker has already created it. If
 * the name does not exist, this puts the record.
 */
bool already_created(struct replay_record *record, int directory, const char *name);

/* Returns a descriptor's inode number, or 0 if `fd` is negative or fstat fails. */
uint64_t inode_of(int fd);
