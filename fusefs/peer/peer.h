/*
 * A mount's client of this host's peerd, through which it shares blocks with other mounts.
 *
 * It attaches whenever a peerd is running, and works without one. Every question has a deadline
 * that follows from the storage's latency and peerd's `peer_latency`, after which the caller reads
 * from storage. Every function may be called from any thread. docs/design/peers.md has the design.
 */
#pragma once

#include "common/proto/frame.h"
#include "guest/guest.h"
#include "tier/tier.h"

struct peers;

/* The byte whose lock shows that two hosts have the same file. See image/same_file.c. */
struct challenge {
	uint64_t offset; /* 0 in a question from the first release, which asks for no proof */
	bool is_locked;
};

enum digests_outcome {
	DIGESTS_UNKNOWN,
	DIGESTS_KNOWN,
	DIGESTS_WANT_PROOF, /* the file fits the description, but its lock has not been seen */
};

/* Answers a peer's question for digests by filling in FRAME_RANGE_BLOCKS contents. */
typedef enum digests_outcome peers_digests_fn(void *context,
					      const struct digests_question *question,
					      struct challenge challenge, struct content *contents);

/*
 * `cache`, `tier` and `guests` must stay valid until peers_close(). With an empty `socket` it never
 * attaches.
 */
struct peers *peers_open(const char *socket, const char *pool, struct cache *cache,
			 struct tier *tier, struct guest_set *guests);

/* Called when a peer whose digests have been taken may no longer be trusted. */
typedef void peers_forget_fn(void *context);

/* Starts the thread that attaches to peerd and answers its questions, until peers_stop(). */
int peers_start(struct peers *peers, peers_digests_fn *digests, peers_forget_fn *forget,
		void *context);
void peers_stop(struct peers *peers);
void peers_close(struct peers *peers);

bool peers_are_attached(struct peers *peers);

/* Whether it was attached once, and is not now. */
bool peers_were_lost(struct peers *peers);

/* Whether asking is worthwhile: peerd is responding, and has someone to ask. */
bool peers_may_answer(struct peers *peers);

/* Records how long a read from storage took. Peers are measured against the average. */
void peers_note_storage(struct peers *peers, nanoseconds time, size_t blocks);

/*
 * Fetches the blocks that are not `found` yet, and sets `found` for each that arrives and matches
 * its digest. `count` is at most REQUEST_MAX_BLOCKS.
 */
void peers_fetch(struct peers *peers, struct wanted_block *blocks, size_t count);

/* The digests of a range of an image, and which peer sent them. */
struct told_digests {
	uint32_t peer;
	bool wants_proof; /* another peer may know more; this is set also if none has told any */
	struct content contents[FRAME_RANGE_BLOCKS];
};

/*
 * Asks the peers for the digests of a range of the image at `path`; the question's own `path` is
 * not used. Returns false if no peer has proven to have that file, and knows it.
 */
bool peers_ask_digests(struct peers *peers, struct digests_question *question, const char *path,
		       struct challenge challenge, struct told_digests *told);

/* Tells peerd that a digest from this peer differed from storage. */
void peers_blame_digests(struct peers *peers, uint32_t peer);
