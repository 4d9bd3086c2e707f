/* What the files of peerd share. One thread runs it all, so nothing is locked. */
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

/* Only while its backlog is below this does a connection get what can wait. */
#define EASY_BACKLOG MIB

struct pool {
	uint64_t id;		    /* the place is free while `census.slots` is NULL */
	char name[POOL_NAME_BYTES]; /* empty until a mount attaches */
	struct block_directory block_directory;
	size_t mounts;
	uint32_t shape; /* counts the census's changes of size */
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

/* One address that a peer= line stands for. It outlasts its connections. */
struct peer {
	LIST_ENTRY(peer) link;
	struct peerd *peerd;
	uint32_t serial;
	char *name;
	struct address address;
	bool listed;

	struct session *session; /* NULL between attempts */
	nanoseconds retry_at, backoff;
	char *error_text; /* why it is down */
	bool is_self, is_duplicate;

	struct circuit_breaker breaker;
	nanoseconds distrusted_until; /* for digests */
	LIST_HEAD(, summary) summaries;
	uint64_t lend_bytes;
	uint64_t fetched_bytes, asked_blocks, false_hits, late, wrong, lent_blocks;
};

enum session_kind {
	SESSION_LOCAL, /* before its HELLO, which makes it one of the next three */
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
	nanoseconds opened_at, heard_at, beat_at;

	LIST_HEAD(, job) jobs; /* that it has asked */
	size_t job_count;
	TAILQ_HEAD(, part) parts; /* that it has been asked, the oldest first */
	size_t part_count;

	/* Of a mount or an asker. */
	struct pool *pool;
	holder_id holder;
	bool stalled;
	struct state state;

	/* Of a mount whose cache we can read: the blocks that it has not been told of yet. */
	struct direct_reader *direct_reader;
	struct digest *peeked;
	size_t peeked_count;

	/* Of a dialed peer. */
	struct peer *peer;
	nanoseconds pinged_at; /* 0 unless a PONG is owed */

	/* Of an accepted one: how much it has of each pool's summary. */
	struct {
		uint32_t shape;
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
	uint64_t served_bytes, peeked_bytes, summary_sent_bytes, summary_received_bytes;
};

#define FOR_EACH_POOL(each, peerd) \
	for (struct pool * (each) = NULL; ((each) = pool_after(peerd, each));)

static inline struct timeval to_timeval(nanoseconds time)
{
	return (struct timeval){ time / SECOND, time % SECOND / MICROSECOND };
}

/* address.c */

struct address address_of(const struct sockaddr *socket, socklen_t length);

/* A non-blocking socket for TCP, or a negative errno. */
int address_dial(const struct address *address, const struct address *source);
void tune_tcp(int socket);

/* listeners.c */

int listeners_start(struct peerd *peerd, struct error_text *error_text);
void listeners_stop(struct peerd *peerd);

/* Opens the socket to the users that the settings now allow. */
void listeners_permit(struct peerd *peerd);

/* The address that is listened on, if it is one in particular; else NULL. */
const struct address *listeners_address(const struct peerd *peerd);

/* resolver.c: calls peers_update() for each peer= line, now and from time to time. */

int resolver_start(struct peerd *peerd);
void resolver_stop(struct peerd *peerd);
void resolver_refresh(struct peerd *peerd);

/* peers.c */

void peers_update(struct peerd *peerd, const char *name, const struct addrinfo *addresses);

/* Drops those whose line has gone, and gives the rest a fresh start. */
void peers_reload(struct peerd *peerd);
void peers_tick(struct peerd *peerd);
void peers_free(struct peerd *peerd);

/* A peer has connected to us, so it may be up again. */
void peers_retry(struct peerd *peerd, X509 *certificate);
bool peers_include(const struct peerd *peerd, X509 *certificate);

bool peer_is_up(const struct peer *peer);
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

/* A warning, unless there have been many lately. */
void log_sparingly(const char *format, ...) PRINTF_LIKE(1, 2);

/* pools.c */

struct pool *pool_after(struct peerd *peerd, struct pool *pool);
struct pool *pool_find(struct peerd *peerd, uint64_t id);
struct pool *pool_get(struct peerd *peerd, uint64_t id); /* NULL if there are too many */
bool pool_add(struct peerd *peerd, struct pool *pool, block_key key, holder_id holder);
void pools_free(struct peerd *peerd);
uint64_t pools_bytes(struct peerd *peerd);
uint64_t summary_room(struct peerd *peerd);

void mount_attach(struct session *session);
void mount_detach(struct session *session);

/* Like direct_read_block(), for any mount. */
void mount_direct_reader(struct session *mount, struct wanted_block *wanted);
void on_holdings(struct session *session, const struct frame *frame);

/* Tells each mount what has changed, and now and then that we are alive. */
void mounts_inform(struct peerd *peerd);

/* summaries.c */

void summaries_send(struct peerd *peerd);
void on_summary(struct session *session, const struct frame *frame);
void summaries_forget(struct peer *peer);
const struct bloom *summary_of(const struct peer *peer, uint64_t pool);

/* jobs.c */

void on_question(struct session *session, const struct frame *frame);
void on_answer(struct session *session, const struct frame *frame);
void jobs_detach(struct session *session);

/* lent.c */

struct lent_usage {
	uint64_t offered_bytes, bytes, received_blocks, dropped_blocks;
};

void lent_start(struct peerd *peerd);
void lent_stop(struct peerd *peerd);

/* Takes up a new `lend`. */
void lent_reload(struct peerd *peerd);
const void *lent_find(struct peerd *peerd, const struct pool *pool, const struct digest *digest);
struct lent_usage lent_usage(const struct peerd *peerd);
void on_lend_from_peer(struct session *session, const struct frame *frame);
void on_lend_from_mount(struct session *session, const struct frame *frame);

/* report.c */

void on_report(struct session *session, const struct frame *frame);
