/*
 * Makes a request harmless to repeat that would fail, or undo itself, the second time. Before the
 * change, a worker notes which file it is about; the next one can then tell whether it was made.
 */
#pragma once

#include "common/base/util.h"

/* Of the last worker. */
void replay_records_restore(void);
void replay_records_clear(void);

/* Lasts for the scope in which this thread's request is answered. */
struct replay_record {
	bool noted;
	bool repeated; /* an earlier worker has noted it, with the next field */
	uint64_t inode;
};

struct replay_record replay_record_begin(void);
void replay_record_end(const struct replay_record *replay_record);
#define WITH_REPLAY_RECORD(name) \
	CLEANUP(replay_record_end) struct replay_record name = replay_record_begin()

/* Call right before the change, having seen that it has not been made. */
void replay_record_note(struct replay_record *replay_record, uint64_t inode);

/* For a request that makes `name`: notes the intent, unless an earlier worker has carried it out.
 */
bool is_made_already(struct replay_record *replay_record, int directory, const char *name);

/* Of a descriptor, or 0 if that is negative. */
uint64_t inode_of(int fd);
