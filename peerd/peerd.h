/*
 * The types and functions that the files of peerd share.
 *
 * peerd lets this host's mounts fetch blocks from other hosts, and serves those hosts in turn.
 * docs/design/peers.md has the design, and docs/reference/protocol.md the frames. One thread runs
 * an event loop that owns all of this state, so nothing is locked, and nothing may block.
 */
#pragma once

#include <sys/queue.h>
#include <sys/socket.h>

#include "common/base/table.h"
#include "peerd/block_directory.h"
#include "peerd/breaker.h"
#include "peerd/config.h"
#include "peerd/direct_read.h"
#include "peerd/link.h"
#include "peerd/tls.h"

#define TICK (250 * MILLISECOND)
#define HEARTBEAT SECOND
#define MAX_POOLS 64

/*
 * Frames that can be dropped, such as lent blocks, are sent only while the backlog is below this.
 */
#define LIGHT_BACKLOG MIB

/*
 * The mounts that share blocks with each other. An entry is unused while its directory's `slots` is
 * NULL.
 */
struct pool {
	uint64_t id;		    /* pool_id() of its name */
	char name[POOL_NAME_BYTES]; /* empty until a mount attaches */
	struct block_directory directory;
	size_t mounts;
	uint32_t generation; /* changes whenever the summary has been rebuilt */
};

struct address {
	struct sockaddr_storage socket;
	socklen_t length;
	char host[INET6_ADDRSTRLEN + 16];
	char text[INET6_ADDRSTRLEN + 32]; /* with the port */
};

/* A peer's summary of one pool. */
struct summary {
	LIST_ENTRY(summary) link;
	uint64_t pool;
	struct bloom bloom;
};

/* One of the addresses that a peer= setting resolves to. It outlives its connections. */
struct peer {
	LIST_ENTRY(peer) link;
	struct peerd *peerd;
	uint32_t serial;
	char *name;
	struct address address;
	/* Whether the settings still name it. If not, peers_tick() disconnects and frees it. */
	bool listed;

	struct session *session; /* NULL between attempts to connect */
	nanoseconds retry_at, backoff;
	char *down_reason;
	bool is_self, is_duplicate;

	struct circuit_breaker breaker;
	nanoseconds digests_refused_until; /* set when it has sent a wrong digest */
	LIST_HEAD(, summary) summaries;
	uint64_t lend_bytes;
	uint64_t fetched_bytes, asked_blocks, false_hits, late, wrong, lent_blocks;
};

enum session_kind {
	SESSION_LOCAL, /* on the Unix socket; its HELLO makes it one of the next three */
	SESSION_MOUNT,
	SESSION_ASKER,
	SESSION_CONTROL,
	SESSION_ACCEPTED, /* a peer that asks us */
	SESSION_DIALED,	  /* a peer that we ask */
};

/* A connection, and who is at its other end. */
struct session {
	TAILQ_ENTRY(session) link;
	struct peerd *peerd;
	struct link *wire;
	enum session_kind kind;
	uint32_t serial;
	struct address address; /* of a peer */
	bool greeted;
	uint64_t instance;
	nanoseconds opened_at, received_at, heartbeat_at;

	LIST_HEAD(, job) jobs; /* the open questions that it has asked us */
	size_t job_count;
	TAILQ_HEAD(, part) parts; /* the open questions that we have asked it, oldest first */
	size_t part_count;

	/* For a mount or an asker. */
	struct pool *pool;
	holder_id holder;
	/* A mount that has missed a deadline is not asked again until it answers something. */
	bool stalled;
	struct state state;

	/* For a mount whose cache we can read: the reader, and the reads not yet reported to it. */
	struct direct_reader *direct_reader;
	struct digest *direct_reads;
	size_t direct_read_count;

	/* For a peer that we have dialed. */
	struct peer *peer;
	nanoseconds pinged_at; /* 0 unless a PING is unanswered */

	/* For a peer that we have accepted: how much of each pool's summary it has been sent. */
	struct {
		uint32_t generation;
		size_t words;
	} sent[MAX_POOLS];
};

struct peerd {
	struct event_base *base;
	struct config config;
	struct credentials credentials;
	uint64_t instance;
	uint32_t last_serial;

	struct listeners *listeners;
	struct resolver *resolver;
	struct lent *lent;
	TAILQ_HEAD(, session) sessions; /* the oldest first */
	size_t session_count;
	LIST_HEAD(, peer) peers;
	struct session *holders[MAX_HOLDERS];
	struct pool pools[MAX_POOLS];

	uint64_t peer_summary_bytes;
	uint64_t served_bytes, direct_read_bytes, summary_sent_bytes, summary_received_bytes;
};

#define FOR_EACH_POOL(each, peerd) \
	for (struct pool * (each) = NULL; ((each) = pool_after(peerd, each));)

static inline struct timeval to_timeval(nanoseconds time)
{
	return (struct timeval){ time / SECOND, time % SECOND / MICROSECOND };
}

/* address.c */

struct address address_of(const struct sockaddr *socket, socklen_t length);

/*
 * Starts to connect, from `source` if that is not NULL. Returns a non-blocking TCP socket, or a
 * negative errno.
 */
int address_dial(const struct address *address, const struct address *source);
void tune_tcp(int socket);

/* listeners.c */

int listeners_start(struct peerd *peerd, struct error_text *error_text);
void listeners_stop(struct peerd *peerd);

/* Sets the Unix socket's mode, so that the users whom the settings now allow can connect. */
void listeners_permit(struct peerd *peerd);

/* Returns the address that peerd listens on, or NULL if there is none or it is a wildcard. */
const struct address *listeners_address(const struct peerd *peerd);

/* resolver.c: calls peers_update() for each peer= setting, at the start and then periodically. */

int resolver_start(struct peerd *peerd);
void resolver_stop(struct peerd *peerd);
void resolver_refresh(struct peerd *peerd);

/* peers.c */

/* Replaces the addresses that the peer= setting `name` stands for. */
void peers_update(struct peerd *peerd, const char *name, const struct addrinfo *addresses);

/* Drops the peers that the settings no longer name, and clears the others' backoff and shunning. */
void peers_reload(struct peerd *peerd);
void peers_tick(struct peerd *peerd);
void peers_free(struct peerd *peerd);

/* A peer with this certificate has connected to us, so dial it without waiting for the backoff. */
void peers_retry(struct peerd *peerd, X509 *certificate);
/* Whether the certificate is for the address or the name of a peer that we know. */
bool peers_include(const struct peerd *peerd, X509 *certificate);

bool peer_is_up(const struct peer *peer);
/* Whether it is up, and its circuit breaker allows questions. */
bool peer_is_usable(const struct peer *peer);
void peer_greeted(struct peer *peer);
void peer_closed(struct peer *peer, const char *cause);
void peer_ping(struct peer *peer);
void on_pong(struct session *session, const struct frame *frame);
void on_blame(struct session *session, const struct frame *frame);

/* sessions.c */

/* Takes over the socket. Returns NULL if it has to be refused. */
struct session *session_open(struct peerd *peerd, enum session_kind kind, int socket,
			     const struct address *address);
void sessions_tick(struct peerd *peerd);

/* Logs a warning with a rate limit: ten at once, and then one a second. */
void log_sparingly(const char *format, ...) PRINTF_LIKE(1, 2);

/* pools.c */

struct pool *pool_after(struct peerd *peerd, struct pool *pool);
struct pool *pool_find(struct peerd *peerd, uint64_t id);
/* Finds the pool or creates it. Returns NULL if there are too many. */
struct pool *pool_get(struct peerd *peerd, uint64_t id);
/* Adds a block to the pool's directory. Returns false if there is no room for it. */
bool pool_add(struct peerd *peerd, struct pool *pool, block_key key, holder_id holder);
void pools_free(struct peerd *peerd);
uint64_t pools_bytes(struct peerd *peerd);
/* Returns how much of summary_memory our directories and the peers' summaries leave unused. */
uint64_t summary_room(struct peerd *peerd);

void mount_attach(struct session *session);
void mount_detach(struct session *session);

/*
 * Like direct_read_block(), and also reports the read to the mount later. Finds nothing if the
 * mount's cache cannot be read directly.
 */
void mount_direct_read(struct session *mount, struct wanted_block *wanted);
void on_holdings(struct session *session, const struct frame *frame);

/*
 * Sends each mount the direct reads of its cache, and a STATE frame if its state has changed or a
 * heartbeat is due.
 */
void mounts_inform(struct peerd *peerd);

/* summaries.c */

void summaries_send(struct peerd *peerd);
void on_summary(struct session *session, const struct frame *frame);
void summaries_forget(struct peer *peer);
const struct bloom *summary_of(const struct peer *peer, uint64_t pool);

/* jobs.c */

void on_question(struct session *session, const struct frame *frame);
void on_answer(struct session *session, const struct frame *frame);
/*
 * For a session that is closing: abandons its questions, and asks other sources for the blocks that
 * it was asked for.
 */
void jobs_detach(struct session *session);

/* lent.c */

struct lent_usage {
	uint64_t offered_bytes, bytes, received_blocks, dropped_blocks;
};

void lent_start(struct peerd *peerd);
void lent_stop(struct peerd *peerd);

/* Applies the `lend` setting. A change of capacity drops all lent blocks. */
void lent_reload(struct peerd *peerd);
/* Returns the bytes of a lent block, or NULL. Use them before returning to the event loop. */
const void *lent_find(struct peerd *peerd, const struct pool *pool, const struct digest *digest);
struct lent_usage lent_usage(const struct peerd *peerd);
void on_lend_from_peer(struct session *session, const struct frame *frame);
void on_lend_from_mount(struct session *session, const struct frame *frame);

/* report.c */

void on_report(struct session *session, const struct frame *frame);
