/*
 * Sessions: the handshake and HELLO of each connection, which frames it may send, and its timeouts.
 */
#include <stdarg.h>

#include "peerd/peerd.h"

/* Each kind of connection has its own limit, so that no kind can lock another out. */
#define MAX_LOCAL_SESSIONS 4096
#define MAX_ACCEPTED_PEERS (2 * MAX_PEERS)
#define MAX_HANDSHAKES MAX_PEERS

#define TIMEOUT (5 * SECOND)
#define LOG_BURST 10

void log_sparingly(const char *format, ...)
{
	static nanoseconds paid_until;
	nanoseconds now = monotonic_now();
	va_list arguments;
	char text[1024];

	if (paid_until - now > (LOG_BURST - 1) * SECOND)
		return;
	paid_until = MAX(paid_until, now) + SECOND;
	va_start(arguments, format);
	vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);
	log_warning("%s", text);
}

static void greet(struct session *session)
{
	struct hello hello = frame_hello(ROLE_PEER, session->peerd->instance, "");

	link_send(session->wire, (struct frame_header){ .type = FRAME_HELLO, .flags = FEATURES },
		  &hello, sizeof(hello));
}

static void on_secured(void *owner)
{
	struct session *session = owner;
	X509 *certificate = link_certificate(session->wire);

	if (session->kind == SESSION_DIALED ||
	    certificate_is_for(certificate, session->address.host) ||
	    peers_include(session->peerd, certificate))
		greet(session);
	else
		link_fail(session->wire,
			  "its certificate is neither for its address nor for a listed peer");
}

static void on_local_hello(struct session *session, const struct hello *hello)
{
	session->kind = hello->role == ROLE_MOUNT     ? SESSION_MOUNT
			: hello->role == ROLE_CONTROL ? SESSION_CONTROL
						      : SESSION_ASKER;
	if (session->kind == SESSION_CONTROL)
		return;
	session->pool = pool_get(session->peerd, hello->pool);
	if (!session->pool) {
		link_fail(session->wire, "there are too many pools");
		return;
	}
	if (session->kind == SESSION_MOUNT)
		mount_attach(session);
	else if (hello->role == ROLE_EXPRESS)
		link_open_shm_channel(session->wire);
	membership_announce(session->peerd);
}

static size_t count_accepted(const struct peerd *peerd, bool greeted, struct session **oldest)
{
	struct session *session;
	size_t count = 0;

	TAILQ_FOREACH(session, &peerd->sessions, link)
		if (session->kind == SESSION_ACCEPTED && session->greeted == greeted &&
		    link_is_open(session->wire) && !count++)
			*oldest = session;
	return count;
}

static void on_peer_hello(struct session *session)
{
	X509 *certificate = link_certificate(session->wire);
	struct session *oldest;

	if (session->kind == SESSION_DIALED)
		peer_greeted(session->peer);
	else if (count_accepted(session->peerd, true, &oldest) > (size_t)MAX_ACCEPTED_PEERS)
		link_fail(session->wire, "too many peers are connected");
	else
		peers_retry(session->peerd, certificate);
	if (!link_is_open(session->wire))
		return;
	if (!certificate_has_alternative_name(certificate))
		log_sparingly("the certificate of %s has no subject alternative name, and passes "
			      "only by its common name",
			      session->address.host);
	membership_review_session(session);
	membership_announce_to(session);
}

static void on_hello(struct session *session, const struct frame *frame)
{
	const struct hello *hello = frame->body;

	if ((hello->role == ROLE_PEER) == (session->kind == SESSION_LOCAL)) {
		link_fail(session->wire, "it greeted in the wrong role");
		return;
	}
	session->greeted = true;
	session->instance = hello->instance;
	session->features = frame->header.flags;
	if (session->kind == SESSION_LOCAL)
		on_local_hello(session, hello);
	else
		on_peer_hello(session);
	mounts_inform(session->peerd);
}

static void on_ping(struct session *session, const struct frame *frame)
{
	struct pong pong = { lent_usage(session->peerd).offered_bytes };

	link_send(session->wire,
		  (struct frame_header){ .type = FRAME_PONG, .id = frame->header.id }, &pong,
		  sizeof(pong));
}

typedef void frame_fn(struct session *session, const struct frame *frame);

/* The frames that each kind of session may send after its HELLO. Any other closes it. */
static frame_fn *const handlers[][FRAME_TYPES] = {
	[SESSION_MOUNT] = {
		[FRAME_ANSWER] = on_answer,
		[FRAME_DIGESTS] = on_answer,
		[FRAME_HOLDINGS] = on_holdings,
		[FRAME_LEND] = on_lend_from_mount,
	},
	[SESSION_ASKER] = {
		[FRAME_FETCH] = on_question,
		[FRAME_KEEP] = on_question,
		[FRAME_ASK_DIGESTS] = on_question,
		[FRAME_ASK_PROVEN] = on_question,
		[FRAME_BLAME] = on_blame,
	},
	[SESSION_CONTROL] = {
		[FRAME_REPORT] = on_report,
	},
	[SESSION_ACCEPTED] = {
		[FRAME_PING] = on_ping,
		[FRAME_FETCH] = on_question,
		[FRAME_KEEP] = on_question,
		[FRAME_ASK_DIGESTS] = on_question,
		[FRAME_ASK_PROVEN] = on_question,
		[FRAME_LEND] = on_lend_from_peer,
		[FRAME_POOLS] = on_pools,
	},
	[SESSION_DIALED] = {
		[FRAME_PONG] = on_pong,
		[FRAME_ANSWER] = on_answer,
		[FRAME_DIGESTS] = on_answer,
		[FRAME_SUMMARY_START] = on_summary,
		[FRAME_SUMMARY_RANGE] = on_summary,
		[FRAME_SUMMARY_DELTA] = on_summary,
		[FRAME_POOLS] = on_pools,
	},
};

static void on_frame(void *owner, const struct frame *frame)
{
	struct session *session = owner;
	frame_fn *handler = session->greeted ? handlers[session->kind][frame->header.type]
			    : frame->header.type == FRAME_HELLO ? on_hello
								: NULL;

	session->received_at = monotonic_now();
	if (handler)
		handler(session, frame);
	else
		link_fail(session->wire, "it sent a frame of type %d out of place",
			  frame->header.type);
}

static void on_closed(void *owner, const char *cause)
{
	AUTO_FREE struct session *session = owner;
	struct peerd *peerd = session->peerd;

	TAILQ_REMOVE(&peerd->sessions, session, link);
	peerd->session_count--;
	jobs_detach(session);
	if (session->kind == SESSION_MOUNT)
		mount_detach(session);
	if (session->peer)
		peer_closed(session->peer, cause);
	else if (cause)
		log_sparingly("closed the connection from %s: %s",
			      *session->address.text ? session->address.text : "this host", cause);
	if (session->kind == SESSION_MOUNT || session->peer)
		mounts_inform(peerd);
}

/* A mount opens another asker's connection when it needs one, so closing those costs little. */
bool sessions_shed_idle(struct peerd *peerd)
{
	struct session *session, *idlest = NULL;

	TAILQ_FOREACH(session, &peerd->sessions, link)
		if (!session->address.length && session->kind != SESSION_MOUNT &&
		    link_is_open(session->wire) && !session->job_count &&
		    (!idlest || session->received_at < idlest->received_at))
			idlest = session;
	if (idlest)
		link_fail(idlest->wire, "it is idle, and there are too many connections");
	return idlest;
}

/*
 * At a limit it is the oldest unfinished handshake or the idlest local connection that goes.
 * Refusing the newest would let clients that do nothing keep the others out.
 */
static bool make_room(struct peerd *peerd, enum session_kind kind)
{
	struct session *session = NULL;
	size_t count = 0;

	if (kind == SESSION_ACCEPTED && count_accepted(peerd, false, &session) >= MAX_HANDSHAKES)
		link_fail(session->wire, "there are too many handshakes at once");
	if (kind != SESSION_LOCAL || peerd->session_count < MAX_LOCAL_SESSIONS)
		return true;
	TAILQ_FOREACH(session, &peerd->sessions, link)
		count += !session->address.length && link_is_open(session->wire);
	return count < MAX_LOCAL_SESSIONS || sessions_shed_idle(peerd);
}

struct session *session_open(struct peerd *peerd, enum session_kind kind, int socket,
			     const struct address *address)
{
	static const struct link_handler handler = { on_secured, on_frame, on_closed };
	struct session *session;
	SSL *tls = NULL;

	if (!make_room(peerd, kind) ||
	    (address && !(tls = credentials_open(&peerd->credentials)))) {
		log_sparingly("there are too many connections; one is refused");
		close(socket);
		return NULL;
	}
	if (kind == SESSION_ACCEPTED)
		SSL_set_accept_state(tls);
	else if (kind == SESSION_DIALED)
		SSL_set_connect_state(tls);
	session = must_alloc(sizeof(*session));
	session->peerd = peerd;
	session->kind = kind;
	session->serial = ++peerd->last_serial;
	session->address = address ? *address : session->address;
	session->opened_at = session->received_at = monotonic_now();
	session->wire = link_open(peerd->base, socket, tls, &handler, session);
	TAILQ_INIT(&session->parts);
	TAILQ_INSERT_TAIL(&peerd->sessions, session, link);
	peerd->session_count++;
	return session;
}

void sessions_tick(struct peerd *peerd)
{
	nanoseconds now = monotonic_now();
	struct session *session;

	TAILQ_FOREACH(session, &peerd->sessions, link) {
		const X509 *certificate = link_certificate(session->wire);

		if (link_awaits_turn(session->wire))
			session->opened_at = now;
		else if (!session->greeted && now - session->opened_at > TIMEOUT)
			link_fail(session->wire, "the handshake did not end in time");
		else if (certificate && now - session->received_at > TIMEOUT)
			link_fail(session->wire, "it has fallen silent");
		else if (certificate && certificate_has_expired(certificate))
			link_fail(session->wire, "its certificate has expired");
	}
}

void sessions_judge(struct peerd *peerd)
{
	struct session *session;

	TAILQ_FOREACH(session, &peerd->sessions, link) {
		STACK_OF(X509) *chain = link_verified_chain(session->wire);
		int verdict = chain ? credentials_judge(&peerd->credentials, chain) : X509_V_OK;

		if (verdict != X509_V_OK)
			link_fail(session->wire, "its certificate is refused: %s",
				  verdict_text(verdict));
	}
}
