/*
 * Makes a request harmless to repeat that would fail, or undo itself, the second time. Before the
 * change, a worker notes which file it is about; the next one can then tell whether it was made.
 */
#pragma once

#include "common/base/util.h"

/* Of the last worker. */
void intents_restore(void);
void intents_clear(void);

/* Lasts for the scope in which this thread's request is answered. */
struct intent {
	bool noted;
	bool repeated; /* an earlier worker has noted it, with the next field */
	uint64_t inode;
};

struct intent intent_begin(void);
void intent_end(const struct intent *intent);
#define WITH_INTENT(name) CLEANUP(intent_end) struct intent name = intent_begin()

/* Call right before the change, having seen that it has not been made. */
void intent_note(struct intent *intent, uint64_t inode);

/* For a request that makes `name`: notes the intent, unless an earlier worker has carried it out.
 */
bool is_made_already(struct intent *intent, int directory, const char *name);

/* Of a descriptor, or 0 if that is negative. */
uint64_t inode_of(int fd);
