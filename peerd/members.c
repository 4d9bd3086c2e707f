/* The peers that we ask: who they are, keeping a connection to each, and how they behave. */
#include "peerd/peerd.h"

#define MOST_MEMBERS 1024
#define FIRST_BACKOFF (100 * MILLISECOND)
#define LONGEST_BACKOFF (5 * SECOND)
#define DISTRUST_TIME (3600 * SECOND)

bool member_is_up(const struct member *member)
{
	return member->session && member->session->greeted && link_is_open(member->session->wire);
}

bool member_is_usable(const struct member *member)
{
	return member_is_up(member) && guard_allows(&member->guard, monotonic_now());
}

static bool has_certificate(const struct member *member, X509 *certificate)
{
	struct endpoint endpoint;
	struct problem problem;

	return certificate_is_for(certificate, member->address.host) ||
	       (!endpoint_parse(member->name, &endpoint, &problem) &&
		certificate_is_for(certificate, endpoint.host));
}

bool members_include(const struct peerd *peerd, X509 *certificate)
{
	const struct member *member;

	LIST_FOREACH(member, &peerd->members, link)
		if (has_certificate(member, certificate))
			return true;
	return false;
}

void member_closed(struct member *member, const char *cause)
{
	const char *problem = cause ?: "it closed the connection";
	nanoseconds now = monotonic_now();

	if (member->session && member->session->greeted &&
	    now - member->session->opened_at > HEARTBEAT)
		member->backoff = 0;
	member->session = NULL;
	member->lend_bytes = 0;
	summaries_forget(member);
	member->backoff = MIN(MAX(2 * member->backoff, FIRST_BACKOFF), LONGEST_BACKOFF);
	member->retry_at =
		now + member->backoff / 2 + (nanoseconds)(random_seed() % member->backoff) / 2;
	if (!member->listed || member->is_self || member->is_duplicate ||
	    (member->problem && !strcmp(member->problem, problem)))
		return;
	free(member->problem);
	member->problem = must_format("%s", problem);
	log_sparingly("peer %s is down: %s", member->address.text, problem);
}

static void dial(struct member *member)
{
	struct peerd *peerd = member->peerd;
	int socket = address_dial(&member->address, listeners_address(peerd));

	if (socket >= 0)
		member->session = session_open(peerd, SESSION_DIALED, socket, &member->address);
	if (member->session)
		member->session->member = member;
	else
		member_closed(member, socket < 0 ? strerror(-socket) : "too many connections");
}

void member_greeted(struct member *member)
{
	struct session *session = member->session;
	const struct member *other;

	member->is_self = session->instance == member->peerd->instance;
	member->is_duplicate = false;
	if (!member->is_self && !has_certificate(member, link_certificate(session->wire))) {
		link_fail(session->wire, "its certificate is neither for its address nor for %s",
			  member->name);
		return;
	}
	LIST_FOREACH(other, &member->peerd->members, link)
		member->is_duplicate |= other != member && member_is_up(other) &&
					other->session->instance == session->instance;
	if (member->is_self || member->is_duplicate) {
		link_end(session->wire);
		return;
	}
	free(member->problem);
	member->problem = NULL;
	log_info("peer %s is up", member->address.text);
	member_ping(member);
}

static bool is_listed(const struct peerd *peerd, const char *name)
{
	FOR_EACH_TEXT(listed, &peerd->config.peer)
		if (!strcmp(listed, name))
			return true;
	return false;
}

static void enlist(struct peerd *peerd, const char *name, struct address address)
{
	struct member *member, *last = NULL;
	size_t count = 0;

	LIST_FOREACH(member, &peerd->members, link) {
		if (!strcmp(member->name, name) && !strcmp(member->address.text, address.text)) {
			member->listed = true;
			return;
		}
		last = member;
		count++;
	}
	if (count == MOST_MEMBERS) {
		log_once("there are over %d peers; the rest are ignored", MOST_MEMBERS);
		return;
	}
	member = must_alloc(sizeof(*member));
	*member = (struct member){ .peerd = peerd,
				   .serial = ++peerd->last_serial,
				   .name = must_format("%s", name),
				   .address = address,
				   .listed = true };
	if (last)
		LIST_INSERT_AFTER(last, member, link);
	else
		LIST_INSERT_HEAD(&peerd->members, member, link);
}

void members_update(struct peerd *peerd, const char *name, const struct addrinfo *addresses)
{
	struct member *member;

	LIST_FOREACH(member, &peerd->members, link)
		member->listed &= strcmp(member->name, name) != 0;
	for (; addresses && is_listed(peerd, name); addresses = addresses->ai_next)
		enlist(peerd, name, address_of(addresses->ai_addr, addresses->ai_addrlen));
	members_tick(peerd);
}

void members_reload(struct peerd *peerd)
{
	struct member *member;

	LIST_FOREACH(member, &peerd->members, link) {
		member->listed &= is_listed(peerd, member->name);
		member->is_self = false;
		member->retry_at = member->backoff = member->distrusted_until = 0;
		member->guard.shunned_until = member->guard.shun = 0;
	}
	members_tick(peerd);
}

void members_retry(struct peerd *peerd, X509 *certificate)
{
	struct member *member;

	LIST_FOREACH(member, &peerd->members, link)
		if (!member->session && !member->is_duplicate &&
		    has_certificate(member, certificate))
			member->retry_at = 0;
}

void member_ping(struct member *member)
{
	struct session *session = member->session;

	if (session->pinged_at)
		return;
	session->pinged_at = session->beat_at = monotonic_now();
	link_send(session->wire, (struct frame_header){ .type = FRAME_PING }, NULL, 0);
}

static void free_member(struct member *member)
{
	LIST_REMOVE(member, link);
	free(member->name);
	free(member->problem);
	free(member);
}

void members_tick(struct peerd *peerd)
{
	nanoseconds now = monotonic_now();

	for (struct member *member = LIST_FIRST(&peerd->members), *next; member; member = next) {
		next = LIST_NEXT(member, link);
		if (!member->listed && member->session)
			link_end(member->session->wire);
		else if (!member->listed)
			free_member(member);
		else if (!member->session && !member->is_self && now >= member->retry_at)
			dial(member);
		else if (member_is_up(member) &&
			 (member->guard.slow || now - member->session->beat_at >= HEARTBEAT))
			member_ping(member);
	}
}

void members_free(struct peerd *peerd)
{
	for (struct member *member = LIST_FIRST(&peerd->members), *next; member; member = next) {
		next = LIST_NEXT(member, link);
		free_member(member);
	}
}

void on_pong(struct session *session, const struct frame *frame)
{
	struct member *member = session->member;
	nanoseconds now = monotonic_now(), sent_at = session->pinged_at;
	nanoseconds limit = guard_limit(&member->guard, session->peerd->config.peer_latency);

	member->lend_bytes = ((const struct pong *)frame->body)->lend_bytes;
	session->pinged_at = 0;
	if (sent_at && guard_note_probe(&member->guard, now - sent_at, limit, now))
		member_ping(member);
	mounts_inform(session->peerd);
}

void on_blame(struct session *session, const struct frame *frame)
{
	bool digests = frame->header.flags & FLAG_WRONG_DIGESTS;
	struct member *member;

	LIST_FOREACH(member, &session->peerd->members, link) {
		if (member->serial != frame->header.peer)
			continue;
		member->wrong++;
		if (digests)
			member->distrusted_until = monotonic_now() + DISTRUST_TIME;
		if (guard_note_wrong(&member->guard, monotonic_now()))
			log_sparingly("peer %s sent a wrong %s, and is not asked for %d s; check "
				      "that host",
				      member->address.text, digests ? "digest" : "block",
				      (int)(member->guard.shun / SECOND));
	}
}
