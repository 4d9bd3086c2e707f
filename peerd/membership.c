/*
 * Decides which hosts take part in a pool, and tells peers which pools this host has.
 *
 * A host serves a pool if one of its mounts is in it, or if its own settings list it as a lender.
 * It announces that, but nothing stops it from announcing any pool. So the settings can list a
 * pool's members and lenders, which are then recognized by their certificates:
 *
 * - Members get our summary, blocks and digests, are asked for theirs, and may lend to us. If none
 *   is listed, every host is one.
 * - Lenders are sent the blocks that we evict, if they serve the pool, and are asked for them
 *   again. If none is listed, every member is one.
 *
 * The default pool has no lists, and every host serves it.
 */
#include "peerd/peerd.h"

static uint64_t default_pool(void)
{
	static uint64_t id;

	return id ?: (id = pool_id(DEFAULT_POOL));
}

/* Each entry is POOL/HOST. With a NULL certificate, any entry for the pool will do. */
static bool lists(const struct text_list *list, const struct pool *pool, X509 *certificate)
{
	FOR_EACH_TEXT(entry, list) {
		const char *host = strrchr(entry, '/') + 1;

		if (!strncmp(entry, pool->name, host - 1 - entry) &&
		    !pool->name[host - 1 - entry] &&
		    (!certificate || certificate_names(certificate, host)))
			return true;
	}
	return false;
}

static bool is_peer(const struct session *session)
{
	return session->address.length && session->greeted && link_is_open(session->wire);
}

static void review(struct session *session, const struct pool *pool)
{
	const struct config *config = &session->peerd->config;
	struct pool_access *access = access_to(session, pool);
	X509 *certificate = link_certificate(session->wire);
	bool was_refused = access_is_refused(access);

	access->is_member = !pool->lists_members || lists(&config->pool_member, pool, certificate);
	access->is_lender = lists(&config->pool_lender, pool, certificate);
	access->is_announced = false;
	for (size_t i = 0; i < session->announced.count; i++)
		access->is_announced |= session->announced.ids[i] == pool->id;
	if (!pool_sends_summary(session, pool))
		access->sent_generation = 0;
	if (access_is_refused(access) && !was_refused && session->kind == SESSION_ACCEPTED)
		log_sparingly("%s is kept out of the pool %s, since no pool_member names it",
			      session->address.host, pool->name);
}

void membership_review_session(struct session *session)
{
	FOR_EACH_POOL(pool, session->peerd)
		review(session, pool);
}

void membership_review_pool(struct peerd *peerd, struct pool *pool)
{
	X509 *own = credentials_certificate(&peerd->credentials);
	struct session *session;

	pool->lists_members = lists(&peerd->config.pool_member, pool, NULL);
	pool->lists_lenders = lists(&peerd->config.pool_lender, pool, NULL);
	pool->lists_us = own && lists(&peerd->config.pool_lender, pool, own);
	TAILQ_FOREACH(session, &peerd->sessions, link)
		if (is_peer(session))
			review(session, pool);
}

void membership_reload(struct peerd *peerd)
{
	X509 *own = credentials_certificate(&peerd->credentials);

	FOR_EACH_POOL(pool, peerd)
		membership_review_pool(peerd, pool);
	FOR_EACH_TEXT(entry, &peerd->config.pool_lender) {
		const char *host = strrchr(entry, '/') + 1;
		AUTO_FREE char *name = must_format("%.*s", (int)(host - 1 - entry), entry);

		if (own && certificate_names(own, host) && !pool_get(peerd, name))
			log_warning("pool_lender=%s: there are too many pools", entry);
	}
	membership_announce(peerd);
}

bool pool_is_served(const struct pool *pool)
{
	return pool->mounts || pool->lists_us || pool->id == default_pool();
}

bool pool_sends_summary(struct session *session, const struct pool *pool)
{
	const struct pool_access *access = access_to(session, pool);

	return session->kind == SESSION_ACCEPTED && is_peer(session) && access->is_member &&
	       (access->is_announced || !(session->features & FEATURE_POOLS));
}

bool pool_lends_to(const struct peer *peer, const struct pool *pool)
{
	const struct pool_access *access;

	if (!peer->lend_bytes || !peer_is_up(peer))
		return false;
	if (pool->id == default_pool())
		return true;
	access = access_to(peer->session, pool);
	if (!(pool->lists_lenders ? access->is_lender : access->is_member))
		return false;
	/* A peer that cannot announce its pools is known to serve one only by being listed. */
	return peer->session->features & FEATURE_POOLS ? access->is_announced
						       : pool->lists_lenders || pool->lists_members;
}

struct pool *pool_for_loans(struct session *session, uint64_t id)
{
	struct pool *pool;

	if (id == default_pool())
		return pool_get(session->peerd, DEFAULT_POOL);
	pool = pool_find(session->peerd, id);
	return pool && pool_is_served(pool) && access_to(session, pool)->is_member ? pool : NULL;
}

/* A peer that we ask learns whose summaries we want, and one that asks us, what we serve. */
static struct pool_list *list_for(struct peerd *peerd, enum session_kind kind)
{
	return kind == SESSION_DIALED ? &peerd->wanted_pools : &peerd->served_pools;
}

void membership_announce_to(struct session *session)
{
	const struct pool_list *list = list_for(session->peerd, session->kind);

	if (session->features & FEATURE_POOLS)
		link_send(session->wire, (struct frame_header){ .type = FRAME_POOLS }, list->ids,
			  list->count * sizeof(*list->ids));
}

static void announce_if_changed(struct peerd *peerd, enum session_kind kind)
{
	struct pool_list list = { 0 };
	struct session *session;

	FOR_EACH_POOL(pool, peerd)
		if (kind == SESSION_DIALED || pool_is_served(pool))
			list.ids[list.count++] = pool->id;
	if (!memcmp(&list, list_for(peerd, kind), sizeof(list)))
		return;
	*list_for(peerd, kind) = list;
	TAILQ_FOREACH(session, &peerd->sessions, link) {
		if (session->kind != kind || !is_peer(session))
			continue;
		membership_announce_to(session);
		if (session->peer && session->features & FEATURE_POOLS)
			summaries_forget_unwanted(session->peer);
	}
}

void membership_announce(struct peerd *peerd)
{
	announce_if_changed(peerd, SESSION_DIALED);
	announce_if_changed(peerd, SESSION_ACCEPTED);
}

void on_pools(struct session *session, const struct frame *frame)
{
	session->announced.count = frame->header.length / sizeof(uint64_t);
	memcpy(session->announced.ids, frame->body, frame->header.length);
	membership_review_session(session);
	if (session->kind == SESSION_ACCEPTED)
		background_start(session->peerd);
}
