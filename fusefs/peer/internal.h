/*
 * The types and functions that the files of peer/ share.
 *
 * A mount has two kinds of connection to peerd. On its one attachment it answers questions
 * (serve.c) and publishes what it holds (publisher.c). It asks its own questions (ask.c) on asker
 * connections, one for each open question (exchange.c).
 */
#pragma once

#include "cache/sharing.h"
#include "common/base/thread_group.h"
#include "common/proto/channel.h"
#include "peer/peer.h"

#define MAX_IDLE_ASKERS 16

struct peers {
	/* These do not change after peers_start(). */
	char *path, *pool;
	uint64_t instance;
	struct cache *cache;
	struct tier *tier;
	struct guest_set *guests;
	peers_digests_fn *digests;
	peers_forget_fn *forget;
	void *context;

	struct thread_group threads;
	atomic_bool attached, lost;
	_Atomic uint32_t flags; /* enum state_flag; STATE_ASK is also cleared when peerd is late */
	_Atomic nanoseconds peer_latency, storage_latency;
	atomic_uint askers;

	/* Protects the fields that follow. */
	pthread_mutex_t lock;
	pthread_cond_t wake;
	bool stopping;
	int socket; /* the attachment's, or -1 */
	int idle[MAX_IDLE_ASKERS];
	size_t idle_count;

	/*
	 * The express connection is the one asker with a shared-memory channel. `express` is its
	 * socket while that is idle, and else -1. The exchange that has set `express_taken` may use
	 * `shm_channel` without the lock.
	 */
	int express;
	bool express_taken;
	nanoseconds express_resumes_at; /* when to try again after a failure to set it up */
	struct shm_channel *shm_channel;
};

/* The connection on which peerd asks this mount, and on which the mount publishes. */
struct attachment {
	struct peers *peers;
	int socket;
	atomic_bool over;
	/* Held while a frame is sent, since several threads send. */
	pthread_mutex_t sending;
	struct thread_group helpers;
	atomic_uint lookups; /* threads that answer questions which may have to wait */
};

/* attach.c: sends a frame from any thread. A failure ends the attachment. */
void attachment_send(struct attachment *attachment, struct frame_header header,
		     const struct iovec *body, size_t pieces);

/* serve.c: handles a question or a PEEKED frame, and ignores any other. */
void serve_question(struct attachment *attachment, const struct frame *frame);

/* publisher.c: the publisher's thread. It takes an attachment, and runs until that is over. */
void run_publisher(void *argument);

/* ask.c */

/*
 * `type` is FRAME_FETCH or FRAME_KEEP. The latter only sets `kept`, for the blocks that another
 * mount promises to keep, and needs no destinations.
 */
void ask_about_blocks(struct peers *peers, enum frame_type type, struct wanted_block *blocks,
		      size_t count);

/* exchange.c */
void close_idle_askers(struct peers *peers);
