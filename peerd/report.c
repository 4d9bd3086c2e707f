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

static json_t *describe_peer(const struct peer *peer)
{
	json_t *row = json_object();
	const struct summary *summary;
	uint64_t words = 0;

	LIST_FOREACH(summary, &peer->summaries, link)
		words += summary->bloom.word_count;
	json_put(row, "name", json_text(peer->name));
	json_put(row, "address", json_text(peer->address.text));
	json_put(row, "state", json_string(state_of(peer)));
	json_put(row, "problem",
		 json_text(peer->down_reason && !strcmp(state_of(peer), "down") ? peer->down_reason
										: ""));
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
	return row;
}

static json_t *describe(struct peerd *peerd)
{
	json_t *report = json_object(), *pools = json_array(), *peers = json_array();
	struct lent_usage lent = lent_usage(peerd);
	const struct peer *peer;

	json_put_number(report, "pid", getpid());
	json_put(report, "listen", json_text(peerd->config.listen));
	json_put_number(report, "served_bytes", peerd->served_bytes);
	json_put_number(report, "peeked_bytes", peerd->direct_read_bytes);
	json_put_number(report, "certificate_expires", peerd->credentials.expiry);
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
		json_array_append_new(pools, json_pack("{sosIsI}", "name", json_text(pool->name),
						       "mounts", (json_int_t)pool->mounts, "blocks",
						       (json_int_t)pool->directory.count));
	LIST_FOREACH(peer, &peerd->peers, link)
		json_array_append_new(peers, describe_peer(peer));
	json_put(report, "pools", pools);
	json_put(report, "peers", peers);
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
