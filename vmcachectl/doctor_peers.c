/* The checks that `doctor` makes of peerd, its certificates and its peers. */
#include <inttypes.h>
#include <string.h>

#include "common/proto/frame.h"
#include "vmcachectl/doctor.h"

#define DAY ((time_t)24 * 60 * 60)
#define RENEWAL_NOTICE (30 * DAY)

#define RAISE_SUMMARY_MEMORY "raise summary_memory, and reload peerd"

static void check_certificate(struct checkup *checkup, time_t expires)
{
	time_t left = expires - time(NULL);
	const char *renew = "renew it with vmcachectl pki, and reload peerd";

	if (left < 0)
		report(checkup, "tls", VERDICT_FAILURE, renew,
		       "the certificate has expired, so peers refuse this host");
	else
		report(checkup, "tls", left < RENEWAL_NOTICE ? VERDICT_WARNING : VERDICT_OK,
		       left < RENEWAL_NOTICE ? renew : NULL, "the certificate expires in %lld days",
		       (long long)(left / DAY));
}

/* Reports a peer that has trouble, and returns whether the peer is up. */
static bool check_peer(struct checkup *checkup, const json_t *peer)
{
	const char *state = json_string_at(peer, "state"), *name = json_string_at(peer, "name");
	const char *problem = json_string_at(peer, "problem");

	if (!strcmp(state, "down"))
		report(checkup, "peers", VERDICT_WARNING,
		       *json_string_at(peer, "address")
			       ? "check its peerd and listen=, the firewall, and both certificates"
			       : "check its peer= line, and the name service",
		       "%s is down: %s", name, problem);
	else if (*problem)
		report(checkup, "peers", VERDICT_WARNING, RAISE_SUMMARY_MEMORY,
		       "%s is not asked: %s", name, problem);
	else if (!strcmp(state, "slow"))
		report(checkup, "peers", VERDICT_WARNING,
		       "check its load and the network, or raise peer_latency",
		       "%s is slower than the storage, and is not asked", name);
	else if (!strcmp(state, "shunned"))
		report(checkup, "peers", VERDICT_FAILURE,
		       "test that host's memory; reloading peerd pardons it",
		       "%s has sent wrong data", name);
	else if (!strcmp(state, "up") && json_at(peer, "features") &&
		 json_number_at(peer, "features") != FEATURES)
		report(checkup, "peers", VERDICT_NOTE, "upgrade it",
		       "%s runs an earlier peerd, which shares blocks but whose digests are not "
		       "used",
		       name);
	return !strcmp(state, "up");
}

static void check_pool(struct checkup *checkup, const json_t *pool)
{
	const char *name = json_string_at(pool, "name");

	if (json_is_false(json_at(pool, "complete")))
		report(checkup, "peers", VERDICT_WARNING, RAISE_SUMMARY_MEMORY,
		       "the pool %s has more blocks here than peers can be told of", name);
	if (json_is_false(json_at(pool, "closed")) && strcmp(name, DEFAULT_POOL) != 0)
		report(checkup, "peers", VERDICT_NOTE,
		       "to close it, list its hosts with pool_member",
		       "the pool %s is open to every host of the cluster", name);
	if (json_number_at(pool, "refused_peers"))
		report(checkup, "peers", VERDICT_WARNING,
		       "peerd's log names them; list those that belong with pool_member",
		       "the pool %s keeps out %" PRIu64 " of the hosts that ask for it", name,
		       json_number_at(pool, "refused_peers"));
}

void check_peers(struct checkup *checkup, const char *socket, const json_t *status)
{
	AUTO_JSON json_t *peerd = NULL;
	int error = ask_peerd(socket, &peerd);
	const json_t *row;
	size_t i, up = 0;

	if (error == -ENOENT && !degraded(status, "peerd"))
		report(checkup, "peers", VERDICT_NOTE,
		       "to share blocks between hosts, see peerd(8)", "no peerd runs");
	else if (error)
		report(checkup, "peers", VERDICT_WARNING,
		       "start it, or see its log and its allow_user",
		       "peerd does not answer at %s: %s", socket, strerror(-error));
	else if (status && !json_is_true(json_at(status, "peer.attached")))
		report(checkup, "peers", VERDICT_WARNING, "see peerd's log and its allow_user",
		       "the mount is not attached to peerd");
	else if (!json_array_size(json_at(peerd, "peers")))
		report(checkup, "peers", VERDICT_NOTE, "name them with peer= in peerd.conf",
		       "peerd has no peers");
	json_array_foreach(json_at(peerd, "peers"), i, row)
		up += check_peer(checkup, row);
	json_array_foreach(json_at(peerd, "pools"), i, row)
		check_pool(checkup, row);
	if (json_number_at(status, "peer.proofs_failed"))
		report(checkup, "peers", VERDICT_WARNING,
		       "shared_storage needs the same storage, with locks that work between the "
		       "hosts",
		       "a peer's file has looked like an image here, but was not proven the same");
	if (up)
		report(checkup, "peers", VERDICT_OK, NULL, "%zu up", up);
	if (json_number_at(peerd, "certificate_expires"))
		check_certificate(checkup, (time_t)json_number_at(peerd, "certificate_expires"));
	json_array_foreach(json_at(peerd, "warnings"), i, row)
		report(checkup, "tls", VERDICT_WARNING, json_string_at(row, "remedy"), "%s",
		       json_string_at(row, "detail"));
}
