/*
 * Chooses which addresses of a peer= setting the report shows, so that each host has one row.
 *
 * A name may stand for several hosts, or for one with several addresses, of which it need not
 * listen on all. An address that does not answer cannot say which it is. So:
 *
 * 1. If the name is the common name in the certificate of the only host that was reached, it is
 *    that host's own name, and has one row.
 * 2. Otherwise each host is taken to have one address of each family. Those that do not answer are
 *    shown only for the family that does best.
 */
#include "peerd/peerd.h"

static bool is_reached(const struct peer *peer)
{
	return peer_is_up(peer) || peer->is_self || peer->is_duplicate;
}

static bool names_one_host(const struct peer_setting *setting)
{
	const struct peer *peer;
	uint64_t instance = 0;
	bool named = false;

	TAILQ_FOREACH(peer, &setting->addresses, of_setting) {
		if (instance && peer->instance && peer->instance != instance)
			return false;
		instance = peer->instance ?: instance;
		named |= peer->has_own_name && is_reached(peer);
	}
	return named;
}

/* An address that refuses our certificate says more than one that is not listened on. */
static int best_family(const struct peer_setting *setting)
{
	const struct peer *peer;
	size_t scores[2] = { 0 };

	TAILQ_FOREACH(peer, &setting->addresses, of_setting) {
		size_t *score = &scores[peer->address.socket.ss_family == AF_INET6];

		*score = (*score | 1) + 2 * (is_reached(peer) ? MAX_PEERS : peer->has_answered);
	}
	return scores[1] > scores[0] ? AF_INET6 : AF_INET;
}

/* Whether another address of the setting has reached the same host, and is shown for it. */
static bool is_shown_elsewhere(const struct peer *peer)
{
	const struct peer *other;
	bool earlier = true;

	TAILQ_FOREACH(other, &peer->setting->addresses, of_setting) {
		earlier &= other != peer;
		if (other->instance == peer->instance && other->listed &&
		    (peer_is_up(other) || (earlier && is_reached(other))))
			return true;
	}
	return false;
}

void peer_rows_visit(const struct peer_setting *setting,
		     void (*visit)(const struct peer *peer, void *context), void *context)
{
	int family = names_one_host(setting) ? AF_UNSPEC : best_family(setting);
	const struct peer *peer;

	TAILQ_FOREACH(peer, &setting->addresses, of_setting)
		if (peer->listed && (peer_is_up(peer) ||
				     (is_reached(peer) ? !is_shown_elsewhere(peer)
						       : peer->address.socket.ss_family == family)))
			visit(peer, context);
}
