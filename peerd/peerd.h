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
#define MAX_POOLS FRAME_MAX_POOLS
#define MAX_PEERS 1024 /* addresses that are dialed */

/*
 * Frames that can be dropped, such as lent blocks, are sent only while the backlog is below this.
 */
#define LIGHT_BACKLOG MIB

/* The mounts that share blocks with each other. */
struct pool {
	bool in_use;
	uint64_t id; /* pool_id() of its name */
	char name[POOL_NAME_BYTES];
	struct block_directory directory;
	size_t mounts;
	nanoseconds needed_at;
	uint32_t generation; /* changes whenever the summary has been rebuilt */
	/* Whether pool_member and pool_lender name anyone for it, and the latter this host. */
	bool lists_members, lists_lenders, lists_us;
};

struct pool_list {
	size_t count;
	uint64_t ids[MAX_POOLS];
};

/* Where the peer on a connection stands with one of our pools. See membership.c. */
struct pool_access {
	bool is_member;
	bool is_lender;	   /* pool_lender names it */
	bool is_announced; /* its last POOLS frame had the pool */
	/* For a peer that we have accepted: how much of the summary it has been sent. */
	uint32_t sent_generation;
	size_t sent_words;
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
	struct bloom bloom; /* its `words` is NULL if summary_memory has no room for them */
};

/* A peer= setting. */
struct peer_setting {
	TAILQ_ENTRY(peer_setting) link;
	char *text;
	struct endpoint endpoint;
	bool listed;   /* if not, it is freed with its last address */
	char *problem; /* why it has no address, or NULL before the first lookup has ended */
	TAILQ_HEAD(, peer) addresses;
};

/* One of the addresses that a peer= setting resolves to. It outlives its connections. */
struct peer {
	TAILQ_ENTRY(peer) link;
	struct peerd *peerd;
	uint32_t serial;
	struct peer_setting *setting;
	TAILQ_ENTRY(peer) of_setting;
	struct address address;
	/* Whether the settings still name it. If not, peers_tick() disconnects and frees it. */
	bool listed;

	struct session *session; /* NULL between attempts to connect */
	nanoseconds retry_at, backoff;
	char *down_reason;
	bool is_self, is_duplicate;
	bool has_answered; /* the last attempt got beyond TCP */
	/* From its last greeting: who it was, and whether the setting is its common name. */
	uint64_t instance;
	bool has_own_name;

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
	uint8_t features; /* from its HELLO */
	uint64_t instance;
	nanoseconds opened_at, received_at, heartbeat_at;
	unsigned int reloads_told; /* to a mount, by STATE_FORGET */

	LIST_HEAD(, job) jobs; /* the open questions that it has asked us */
	size_t job_count;
	TAILQ_HEAD(, part) parts; /* the open questions that we have asked it, oldest first */
	size_t part_count;

	/* For a mount or an asker. */
	struct pool *pool;
	holder_id holder;
	/* A mount that has missed a deadline is not asked again until it answers something. */
	bool stalled;
	bool has_unlisted_blocks; /* the pool's directory had no room for them */
	struct state state;

	/* For a mount whose cache we can read: the reader, and the reads not yet reported to it. */
	struct direct_reader *direct_reader;
	struct digest *direct_reads;
	size_t direct_read_count;

	/* For a peer that we have dialed. */
	struct peer *peer;
	nanoseconds pinged_at; /* 0 unless a PING is unanswered */

	/* For any peer. */
	struct pool_list announced;
	struct pool_access access[MAX_POOLS];
};

struct peerd {
	struct event_base *base;
	struct config config;
	struct credentials credentials;
	unsigned int reloads;
	uint64_t instance;
	uint32_t last_serial;

	struct listeners *listeners;
	struct resolver *resolver;
	struct lent *lent;
	TAILQ_HEAD(, session) sessions; /* the oldest first */
	size_t session_count;
	TAILQ_HEAD(, peer_setting) peer_settings;
	TAILQ_HEAD(, peer) peers;
	size_t peer_count;
	struct session *holders[MAX_HOLDERS];
	struct pool pools[MAX_POOLS];
	struct pool_list wanted_pools, served_pools; /* as they were last announced */
	struct event *background;

	uint64_t peer_summary_bytes;
	uint64_t served_bytes, direct_read_bytes, summary_sent_bytes, summary_received_bytes;
};

#define FOR_EACH_POOL(each, peerd) \
	for (struct pool * (each) = NULL; ((each) = pool_after(peerd, each));)

static inline struct timeval to_timeval(nanoseconds time)
{
	return (struct timeval){ time / SECOND, time % SECOND / MICROSECOND };
}

static inline struct pool_access *access_to(struct session *session, const struct pool *pool)
{
	return &session->access[pool - session->peerd->pools];
}

static inline bool access_is_refused(const struct pool_access *access)
{
	return access->is_announced && !access->is_member && !access->is_lender;
}

/* main.c: has the rebuilds of directories and the sending of summaries go on between events. */
void background_start(struct peerd *peerd);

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

/* Looks a setting up, and blocks meanwhile. Returns 0 or an error of getaddrinfo(). */
int resolve_peer(const char *text, int flags, struct addrinfo **addresses);

/* peers.c */

/* Replaces the addresses that a peer= setting stands for. */
void peers_update(struct peerd *peerd, struct peer_setting *setting,
		  const struct addrinfo *addresses);
struct peer_setting *peers_find_setting(struct peerd *peerd, const char *text);

/*
 * Follows the peer= settings, but for their addresses, and clears the backoff and shunning of the
 * peers that stay.
 */
void peers_reload(struct peerd *peerd);
void peers_tick(struct peerd *peerd);
/* Closes all that we have dialed. The next peers_tick() after they have closed frees them. */
void peers_unlist_all(struct peerd *peerd);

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

/* peer_rows.c: visits those addresses of the setting that each stand for a host. */
void peer_rows_visit(const struct peer_setting *setting,
		     void (*visit)(const struct peer *peer, void *context), void *context);

/* sessions.c */

/* Takes over the socket. Returns NULL if it has to be refused. */
struct session *session_open(struct peerd *peerd, enum session_kind kind, int socket,
			     const struct address *address);
void sessions_tick(struct peerd *peerd);

/* Closes the local connection that has been idle for longest. Returns false if none is idle. */
bool sessions_shed_idle(struct peerd *peerd);

/* Closes the connections of peers that the credentials no longer admit. */
void sessions_judge(struct peerd *peerd);

/* Logs a warning with a rate limit: ten at once, and then one a second. */
void log_sparingly(const char *format, ...) PRINTF_LIKE(1, 2);

/* pools.c */

struct pool *pool_after(struct peerd *peerd, struct pool *pool);
struct pool *pool_find(struct peerd *peerd, uint64_t id);
/* Finds the pool or creates it. Returns NULL if there are too many. */
struct pool *pool_get(struct peerd *peerd, const char *name);
/* Adds a block to the pool's directory. Returns false if there is no room for it. */
bool pool_add(struct peerd *peerd, struct pool *pool, block_key key, holder_id holder);
void pools_free(struct peerd *peerd);
uint64_t pools_bytes(struct peerd *peerd);
/* Returns how much of summary_memory our directories and the peers' summaries leave unused. */
uint64_t summary_room(struct peerd *peerd);

/* Goes on with the directories' rebuilds until the deadline. Returns whether there is more. */
bool pools_rebuild(struct peerd *peerd, nanoseconds deadline);

/* Has each mount whose blocks found no room publish them again. */
void pools_relist(struct peerd *peerd);
void pools_expire(struct peerd *peerd);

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

/* membership.c */

/* These bring pool_access up to date: for a peer that has greeted, a new pool, or new settings. */
void membership_review_session(struct session *session);
void membership_review_pool(struct peerd *peerd, struct pool *pool);
void membership_reload(struct peerd *peerd);
bool pool_is_served(const struct pool *pool);

/* These send POOLS: to a peer that has greeted, and to all if our pools have changed. */
void membership_announce_to(struct session *session);
void membership_announce(struct peerd *peerd);
void on_pools(struct session *session, const struct frame *frame);

bool pool_sends_summary(struct session *session, const struct pool *pool);
bool pool_lends_to(const struct peer *peer, const struct pool *pool);
/* Returns the pool in which to keep the blocks that this peer lends, or NULL to refuse them. */
struct pool *pool_for_loans(struct session *session, uint64_t id);

/* summaries.c */

void summaries_send_changes(struct peerd *peerd);
/* Sends whole summaries to those who need them, until the deadline. Returns whether more is due. */
bool summaries_send_ranges(struct peerd *peerd, nanoseconds deadline);

/* Drops peers' summaries until they fit in summary_memory, or asks again for those that now do. */
void summaries_fit(struct peerd *peerd);
uint64_t summaries_refused_bytes(const struct peer *peer);
void on_summary(struct session *session, const struct frame *frame);
void summaries_forget(struct peer *peer);
/* Forgets the summaries of pools that this host does not have. */
void summaries_forget_unwanted(struct peer *peer);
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
