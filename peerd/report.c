/* Builds the JSON report that `vmcachectl peers` shows. peerd(8) describes every field. */
#include "common/sys/message.h"
#include "peerd/peerd.h"

static const char *state_of(const struct peer *peer)
{
	if (peer->is_self || peer->is_duplicate)
		return peer->is_self ? "self" : "duplicate";
	if (!peer_is_up(peer))
		return "down";
	return monotonic_now() < peer->breaker.shunned_until ? "shunned"
	       : peer->breaker.slow			     ? "slow"
							     : "up";
}

static const char *problem_of(const struct peer *peer)
{
	if (!strcmp(state_of(peer), "down"))
		return peer->down_reason ?: "it is being dialed";
	return summaries_refused_bytes(peer) ? "summary_memory has no room for its summary" : "";
}

static void add_peer(const struct peer *peer, void *rows)
{
	json_t *row = json_object();
	const struct summary *summary;
	uint64_t words = 0;

	LIST_FOREACH(summary, &peer->summaries, link)
		words += summary->bloom.words ? summary->bloom.word_count : 0;
	json_put(row, "name", json_text(peer->setting->text));
	json_put(row, "address", json_text(peer->address.text));
	json_put(row, "state", json_string(state_of(peer)));
	json_put(row, "problem", json_text(problem_of(peer)));
	json_put_number(row, "features", peer->session ? peer->session->features : 0);
	json_put_number(row, "latency_us", peer->breaker.short_term / MICROSECOND);
	json_put_number(row, "long_latency_us", peer->breaker.long_term / MICROSECOND);
	json_put_number(row, "storage_latency_us", peer->breaker.storage / MICROSECOND);
	json_put_number(row, "fetched_bytes", peer->fetched_bytes);
	json_put_number(row, "asked_blocks", peer->asked_blocks);
	json_put_number(row, "false_hits", peer->false_hits);
	json_put_number(row, "late", peer->late);
	json_put_number(row, "wrong", peer->wrong);
	json_put_number(row, "summary_bytes", words * sizeof(uint64_t));
	json_put_number(row, "lend_bytes", peer->lend_bytes);
	json_put_number(row, "lent_blocks", peer->lent_blocks);
	json_array_append_new(rows, row);
}

/* A setting that has no address is shown as a peer that is down. */
static json_t *describe_peers(struct peerd *peerd)
{
	json_t *rows = json_array();
	struct peer_setting *setting;

	TAILQ_FOREACH(setting, &peerd->peer_settings, link) {
		size_t before = json_array_size(rows);

		peer_rows_visit(setting, add_peer, rows);
		if (setting->listed && json_array_size(rows) == before)
			add_peer(&(struct peer){ .setting = setting,
						 .down_reason =
							 setting->problem
								 ?: "its name is being looked up" },
				 rows);
	}
	return rows;
}

static void add_warning(const char *detail, const char *remedy, void *warnings)
{
	json_array_append_new(warnings,
			      json_pack("{soss}", "detail", json_text(detail), "remedy", remedy));
}

static json_t *describe_warnings(struct peerd *peerd)
{
	AUTO_JSON json_t *hosts = json_object();
	json_t *warnings = json_array();
	const struct session *session;

	credentials_review(&peerd->credentials, add_warning, warnings);
	TAILQ_FOREACH(session, &peerd->sessions, link) {
		const X509 *certificate = link_certificate(session->wire);

		if (!certificate || certificate_has_alternative_name(certificate) ||
		    json_object_get(hosts, session->address.host))
			continue;
		AUTO_FREE char *detail =
			must_format("the certificate of %s has no subject alternative name, and "
				    "passes only by its common name",
				    session->address.host);

		json_object_set_new(hosts, session->address.host, json_true());
		add_warning(detail, "give that host one with a subject alternative name", warnings);
	}
	return warnings;
}

static json_t *describe_pool(struct peerd *peerd, const struct pool *pool)
{
	json_t *row = json_object();
	struct session *session;
	bool complete = true;
	size_t refused = 0;

	TAILQ_FOREACH(session, &peerd->sessions, link) {
		const struct pool_access *access = access_to(session, pool);

		complete &= session->pool != pool || !session->has_unlisted_blocks;
		refused += session->kind == SESSION_ACCEPTED && access_is_refused(access);
	}
	json_put(row, "name", json_text(pool->name));
	json_put_number(row, "mounts", pool->mounts);
	json_put_number(row, "blocks", pool->directory.count);
	json_put(row, "complete", json_boolean(complete));
	json_put(row, "closed", json_boolean(pool->lists_members));
	json_put_number(row, "refused_peers", refused);
	return row;
}

static json_t *describe(struct peerd *peerd)
{
	json_t *report = json_object(), *pools = json_array();
	struct lent_usage lent = lent_usage(peerd);

	json_put_number(report, "pid", getpid());
	json_put(report, "listen", json_text(peerd->config.listen));
	json_put_number(report, "served_bytes", peerd->served_bytes);
	json_put_number(report, "peeked_bytes", peerd->direct_read_bytes);
	json_put_number(report, "certificate_expires", peerd->credentials.expiry);
	json_put_number(report, "authority_expires", peerd->credentials.authority_expiry);
	json_put_number(report, "revocations_expire", peerd->credentials.revocations_expiry);
	json_put(report, "warnings", describe_warnings(peerd));
	json_put_number(report, "summaries.own_bytes", pools_bytes(peerd));
	json_put_number(report, "summaries.peer_bytes", peerd->peer_summary_bytes);
	json_put_number(report, "summaries.limit", peerd->config.summary_memory);
	json_put_number(report, "summaries.sent_bytes", peerd->summary_sent_bytes);
	json_put_number(report, "summaries.received_bytes", peerd->summary_received_bytes);
	json_put_number(report, "lend.size", peerd->config.lend);
	json_put_number(report, "lend.bytes", lent.bytes);
	json_put_number(report, "lend.received_blocks", lent.received_blocks);
	json_put_number(report, "lend.dropped_blocks", lent.dropped_blocks);
	FOR_EACH_POOL(pool, peerd)
		json_array_append_new(pools, describe_pool(peerd, pool));
	json_put(report, "pools", pools);
	json_put(report, "peers", describe_peers(peerd));
	return report;
}

void on_report(struct session *session, const struct frame *frame)
{
	AUTO_JSON json_t *report = describe(session->peerd);
	AUTO_FREE char *text = json_dumps(report, JSON_COMPACT);

	for (size_t at = 0, length = text ? strlen(text) : 0; at < length; at += FRAME_MAX_BYTES) {
		size_t size = MIN(length - at, FRAME_MAX_BYTES);
		struct frame_header header = { .type = FRAME_REPORT,
					       .id = frame->header.id,
					       .flags = at + size == length ? FLAG_FINAL : 0 };

		link_send(session->wire, header, text + at, size);
	}
}
