/* The peers that we ask: their list, a connection to each, pings, and blame for wrong answers. */
#include "peerd/peerd.h"

#define FIRST_BACKOFF (100 * MILLISECOND)
#define MAX_BACKOFF (5 * SECOND)
/* A peer that has sent a wrong digest is not asked for digests for this long. */
#define DIGEST_REFUSAL_TIME (3600 * SECOND)

bool peer_is_up(const struct peer *peer)
{
	return peer->session && peer->session->greeted && link_is_open(peer->session->wire);
}

bool peer_is_usable(const struct peer *peer)
{
	return peer_is_up(peer) && breaker_allows(&peer->breaker, monotonic_now());
}

static bool has_certificate(const struct peer *peer, X509 *certificate)
{
	return certificate_is_for(certificate, peer->address.host) ||
	       certificate_is_for(certificate, peer->setting->endpoint.host);
}

bool peers_include(const struct peerd *peerd, X509 *certificate)
{
	const struct peer *peer;

	TAILQ_FOREACH(peer, &peerd->peers, link)
		if (has_certificate(peer, certificate))
			return true;
	return false;
}

void peer_closed(struct peer *peer, const char *cause)
{
	const char *reason = cause ?: "it closed the connection";
	nanoseconds now = monotonic_now();

	/* Only a connection that has lasted resets the backoff. */
	if (peer->session && peer->session->greeted && now - peer->session->opened_at > HEARTBEAT)
		peer->backoff = 0;
	peer->is_duplicate &= peer->session && peer->session->greeted;
	peer->has_answered = peer->session && link_was_answered(peer->session->wire);
	peer->session = NULL;
	peer->lend_bytes = 0;
	summaries_forget(peer);
	peer->backoff = MIN(MAX(2 * peer->backoff, FIRST_BACKOFF), MAX_BACKOFF);
	peer->retry_at = now + peer->backoff / 2 + (nanoseconds)(random_seed() % peer->backoff) / 2;
	if (!peer->listed || peer->is_self || peer->is_duplicate ||
	    (peer->down_reason && !strcmp(peer->down_reason, reason)))
		return;
	free(peer->down_reason);
	peer->down_reason = must_format("%s", reason);
	log_sparingly("peer %s is down: %s", peer->address.text, reason);
}

static void dial(struct peer *peer)
{
	struct peerd *peerd = peer->peerd;
	int socket = address_dial(&peer->address, listeners_address(peerd));

	if (socket >= 0)
		peer->session = session_open(peerd, SESSION_DIALED, socket, &peer->address);
	if (peer->session)
		peer->session->peer = peer;
	else
		peer_closed(peer, socket < 0 ? strerror(-socket) : "too many connections");
}

void peer_greeted(struct peer *peer)
{
	struct session *session = peer->session;
	const struct peer *other;

	/* The list may name this host itself, or one peer under several addresses. */
	peer->is_self = session->instance == peer->peerd->instance;
	peer->is_duplicate = false;
	peer->instance = session->instance;
	peer->has_own_name = certificate_has_common_name(link_certificate(session->wire),
							 peer->setting->endpoint.host);
	if (!peer->is_self && !has_certificate(peer, link_certificate(session->wire))) {
		link_fail(session->wire, "its certificate is neither for its address nor for %s",
			  peer->setting->text);
		return;
	}
	TAILQ_FOREACH(other, &peer->peerd->peers, link)
		peer->is_duplicate |= other != peer && peer_is_up(other) &&
				      other->session->instance == session->instance;
	if (peer->is_self || peer->is_duplicate) {
		link_end(session->wire);
		return;
	}
	free(peer->down_reason);
	peer->down_reason = NULL;
	log_info("peer %s is up", peer->address.text);
	peer_ping(peer);
}

static void enlist(struct peerd *peerd, struct peer_setting *setting, struct address address)
{
	struct peer *peer;

	TAILQ_FOREACH(peer, &setting->addresses, of_setting) {
		if (!strcmp(peer->address.text, address.text)) {
			peer->listed = true;
			return;
		}
	}
	if (peerd->peer_count == MAX_PEERS) {
		log_once("there are over %d peers; the rest are ignored", MAX_PEERS);
		free(setting->problem);
		setting->problem =
			must_format("it is ignored, as there are over %d peers", MAX_PEERS);
		return;
	}
	peer = must_alloc(sizeof(*peer));
	*peer = (struct peer){ .peerd = peerd,
			       .serial = ++peerd->last_serial,
			       .setting = setting,
			       .address = address,
			       .listed = true };
	TAILQ_INSERT_TAIL(&setting->addresses, peer, of_setting);
	TAILQ_INSERT_TAIL(&peerd->peers, peer, link);
	peerd->peer_count++;
}

void peers_update(struct peerd *peerd, struct peer_setting *setting,
		  const struct addrinfo *addresses)
{
	struct peer *peer;

	TAILQ_FOREACH(peer, &setting->addresses, of_setting)
		peer->listed = false;
	for (; addresses && setting->listed; addresses = addresses->ai_next)
		enlist(peerd, setting, address_of(addresses->ai_addr, addresses->ai_addrlen));
}

struct peer_setting *peers_find_setting(struct peerd *peerd, const char *text)
{
	struct peer_setting *setting;

	TAILQ_FOREACH(setting, &peerd->peer_settings, link)
		if (!strcmp(setting->text, text))
			break;
	return setting;
}

static struct peer_setting *add_setting(struct peerd *peerd, const char *text)
{
	struct peer_setting *setting = must_alloc(sizeof(*setting));
	struct error_text error_text;

	setting->text = must_format("%s", text);
	endpoint_parse(text, &setting->endpoint, &error_text);
	TAILQ_INIT(&setting->addresses);
	TAILQ_INSERT_TAIL(&peerd->peer_settings, setting, link);
	return setting;
}

void peers_reload(struct peerd *peerd)
{
	struct peer_setting *setting;
	struct peer *peer;

	TAILQ_FOREACH(setting, &peerd->peer_settings, link)
		setting->listed = false;
	FOR_EACH_TEXT(text, &peerd->config.peer)
		(peers_find_setting(peerd, text) ?: add_setting(peerd, text))->listed = true;
	TAILQ_FOREACH(peer, &peerd->peers, link) {
		peer->listed &= peer->setting->listed;
		peer->is_self = false;
		peer->retry_at = peer->backoff = peer->digests_refused_until = 0;
		peer->breaker.shunned_until = peer->breaker.shun = 0;
	}
	peers_tick(peerd);
}

void peers_retry(struct peerd *peerd, X509 *certificate)
{
	struct peer *peer;

	TAILQ_FOREACH(peer, &peerd->peers, link)
		if (!peer->session && !peer->is_duplicate && has_certificate(peer, certificate))
			peer->retry_at = 0;
}

void peer_ping(struct peer *peer)
{
	struct session *session = peer->session;

	if (session->pinged_at)
		return;
	session->pinged_at = session->heartbeat_at = monotonic_now();
	link_send(session->wire, (struct frame_header){ .type = FRAME_PING }, NULL, 0);
}

static void free_peer(struct peer *peer)
{
	TAILQ_REMOVE(&peer->peerd->peers, peer, link);
	TAILQ_REMOVE(&peer->setting->addresses, peer, of_setting);
	peer->peerd->peer_count--;
	free(peer->down_reason);
	free(peer);
}

static void free_unused_settings(struct peerd *peerd)
{
	for (struct peer_setting *setting = TAILQ_FIRST(&peerd->peer_settings), *next; setting;
	     setting = next) {
		next = TAILQ_NEXT(setting, link);
		if (setting->listed || !TAILQ_EMPTY(&setting->addresses))
			continue;
		TAILQ_REMOVE(&peerd->peer_settings, setting, link);
		free(setting->text);
		free(setting->problem);
		free(setting);
	}
}

void peers_tick(struct peerd *peerd)
{
	nanoseconds now = monotonic_now();

	for (struct peer *peer = TAILQ_FIRST(&peerd->peers), *next; peer; peer = next) {
		next = TAILQ_NEXT(peer, link);
		if (!peer->listed && peer->session)
			link_end(peer->session->wire);
		else if (!peer->listed)
			free_peer(peer);
		else if (!peer->session && !peer->is_self && now >= peer->retry_at)
			dial(peer);
		else if (peer_is_up(peer) &&
			 (peer->breaker.slow || now - peer->session->heartbeat_at >= HEARTBEAT))
			peer_ping(peer);
	}
	free_unused_settings(peerd);
}

void peers_unlist_all(struct peerd *peerd)
{
	*peerd->config.peer.texts = '\0';
	peers_reload(peerd);
}

void on_pong(struct session *session, const struct frame *frame)
{
	struct peer *peer = session->peer;
	nanoseconds now = monotonic_now(), sent_at = session->pinged_at;
	nanoseconds limit = breaker_limit(&peer->breaker, session->peerd->config.peer_latency);
	uint64_t lent_before = peer->lend_bytes;

	peer->lend_bytes = ((const struct pong *)frame->body)->lend_bytes;
	session->pinged_at = 0;
	if (sent_at && breaker_note_probe(&peer->breaker, now - sent_at, limit, now))
		peer_ping(peer);
	if (peer->lend_bytes != lent_before)
		mounts_inform(session->peerd);
}

void on_blame(struct session *session, const struct frame *frame)
{
	bool digests = frame->header.flags & FLAG_WRONG_DIGESTS;
	struct peer *peer;

	TAILQ_FOREACH(peer, &session->peerd->peers, link) {
		if (peer->serial != frame->header.peer)
			continue;
		peer->wrong++;
		if (digests)
			peer->digests_refused_until = monotonic_now() + DIGEST_REFUSAL_TIME;
		if (breaker_note_wrong(&peer->breaker, monotonic_now()))
			log_sparingly("peer %s sent a wrong %s, and is not asked for %d s; check "
				      "that host",
				      peer->address.text, digests ? "digest" : "block",
				      (int)(peer->breaker.shun / SECOND));
	}
}
