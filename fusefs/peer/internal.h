/* What the files of peer/ share. */
#pragma once

#include "cache/sharing.h"
#include "common/base/thread_group.h"
#include "common/proto/channel.h"
#include "peer/peer.h"

#define MAX_IDLE_ASKERS 16

struct peers {
	/* Constant. */
	char *path, *pool;
	uint64_t instance;
	struct cache *cache;
	struct guest_set *guests;
	peers_digests_fn *digests;
	void *context;

	struct thread_group threads;
	atomic_bool attached, lost;
	_Atomic uint32_t flags; /* enum state_flag; STATE_ASK is also cleared when peerd is late */
	_Atomic nanoseconds peer_latency, storage_latency;
	atomic_uint askers;

	pthread_mutex_t lock;
	pthread_cond_t wake;
	bool stopping;
	int socket; /* the attachment's, or -1 */
	int idle[MAX_IDLE_ASKERS];
	size_t idle_count;

	/* The one connection with a mailbox, or -1. Whoever has taken it needs no lock for that. */
	int express;
	bool express_taken;
	nanoseconds express_resumes_at; /* after one could not be set up */
	struct shm_channel *shm_channel;
};

/* The connection on which this mount is asked. */
struct attachment {
	struct peers *peers;
	int socket;
	atomic_bool over;
	pthread_mutex_t sending;
	struct thread_group helpers;
	atomic_uint lookups; /* of digests, in progress */
};

/* attach.c: on failure, ends the attachment. */
void attachment_send(struct attachment *attachment, struct frame_header header,
		     const struct iovec *body, size_t pieces);

/* serve.c */
void serve_question(struct attachment *attachment, const struct frame *frame);

/* publisher.c: a thread, until the attachment is over. */
void run_publisher(void *argument);

/* ask.c */

/* With FRAME_KEEP only `kept` is set, and nothing needs a destination. */
void ask_about_blocks(struct peers *peers, enum frame_type type, struct wanted_block *blocks,
		      size_t count);

/* exchange.c */
void close_idle_askers(struct peers *peers);
