/*
 * The client of this host's peerd. It attaches whenever there is one, and no call waits for it
 * longer than a peer is worth. Every function may be called from any thread.
 */
#pragma once

#include "common/proto/frame.h"
#include "guest/guest.h"

struct peers;

/* Fills in FRAME_RANGE_BLOCKS contents, or returns false if the image is not the one described. */
typedef bool peers_digests_fn(void *context, const struct digests_question *question,
			      struct content *contents);

/* Borrows its arguments until peers_close(). With an empty `socket` it never attaches. */
struct peers *peers_open(const char *socket, const char *pool, struct cache *cache,
			 struct guest_set *guests);

/* Attaches, and answers peers until peers_stop(). */
int peers_start(struct peers *peers, peers_digests_fn *digests, void *context);
void peers_stop(struct peers *peers);
void peers_close(struct peers *peers);

bool peers_are_attached(struct peers *peers);

/* Whether it was attached once, and is not now. */
bool peers_were_lost(struct peers *peers);

/* Whether a question could get an answer. */
bool peers_may_answer(struct peers *peers);

/* What peers are measured against. */
void peers_note_storage(struct peers *peers, nanoseconds time, size_t blocks);

/* Fetches those of at most REQUEST_MAX_BLOCKS that are not found yet. */
void peers_fetch(struct peers *peers, struct wanted_block *blocks, size_t count);

struct told_digests {
	uint32_t peer;
	struct content contents[FRAME_RANGE_BLOCKS];
};

/* Returns false if no peer knows the image as described. The question's path is given apart. */
bool peers_ask_digests(struct peers *peers, struct digests_question *question, const char *path,
		       struct told_digests *told);

void peers_blame_digests(struct peers *peers, uint32_t peer);
