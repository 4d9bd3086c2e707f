/*
 * Sends our summaries to the peers that ask us for blocks, and keeps copies of theirs.
 *
 * A peer first gets SUMMARY_START and the whole summary in ranges, and so again after each rebuild.
 * Otherwise it gets only the words that have changed, once a tick. A frame carries the new value of
 * each word, so sending a word twice does no harm. A stale summary only costs a useless question or
 * a read from storage.
 */
#include "peerd/peerd.h"

#define RANGE_WORDS (256 * KIB / sizeof(uint64_t))
#define DELTA_CHANGES (256 * KIB / sizeof(struct summary_change))

/* In each tick, ranges of a summary are queued until the connection's backlog reaches this. */
#define SUMMARY_BACKLOG (4 * MIB)

static bool wants_summaries(const struct session *session)
{
	return session->kind == SESSION_ACCEPTED && session->greeted && link_is_open(session->wire);
}

static void send_part(struct session *session, const struct pool *pool, enum frame_type type,
		      struct iovec first, struct iovec second)
{
	session->peerd->summary_sent_bytes +=
		sizeof(struct frame_header) + first.iov_len + second.iov_len;
	link_send_pieces(session->wire, (struct frame_header){ .type = type, .pool = pool->id },
			 (struct iovec[]){ first, second }, 2);
}

/* Sends as much as the backlog allows of the words that this peer has not been sent yet. */
static void send_whole(struct session *session, const struct pool *pool)
{
	const struct bloom *bloom = &pool->directory.summary;
	typeof(session->sent[0]) *sent = &session->sent[pool - session->peerd->pools];

	if (sent->generation != pool->generation) {
		struct summary_start start = { bloom->salt, bloom->word_count };

		send_part(session, pool, FRAME_SUMMARY_START,
			  (struct iovec){ &start, sizeof(start) }, (struct iovec){ 0 });
		sent->generation = pool->generation;
		sent->words = 0;
	}
	while (sent->words < bloom->word_count && link_backlog(session->wire) < SUMMARY_BACKLOG) {
		struct summary_range range = { sent->words };
		size_t count = MIN(RANGE_WORDS, bloom->word_count - sent->words);

		send_part(session, pool, FRAME_SUMMARY_RANGE,
			  (struct iovec){ &range, sizeof(range) },
			  (struct iovec){ bloom->words + sent->words, count * sizeof(uint64_t) });
		sent->words += count;
	}
}

static void send_changes(struct peerd *peerd, struct pool *pool)
{
	static struct summary_change changes[DELTA_CHANGES];

	for (size_t count;
	     (count = block_directory_take_changes(&pool->directory, changes, DELTA_CHANGES));) {
		struct session *session;

		TAILQ_FOREACH(session, &peerd->sessions, link) {
			typeof(session->sent[0]) *sent = &session->sent[pool - peerd->pools];

			if (!wants_summaries(session) || sent->generation != pool->generation)
				continue;
			/*
			 * If the peer cannot keep up, queue no more for it. send_whole() later
			 * sends everything from the first changed word on.
			 */
			if (link_backlog(session->wire) > 2 * SUMMARY_BACKLOG)
				sent->words = MIN(sent->words, changes[0].index);
			else
				send_part(session, pool, FRAME_SUMMARY_DELTA,
					  (struct iovec){ changes, count * sizeof(*changes) },
					  (struct iovec){ 0 });
		}
	}
}

void summaries_send(struct peerd *peerd)
{
	FOR_EACH_POOL(pool, peerd) {
		struct session *session;

		pool->generation += pool->directory.reshaped;
		pool->directory.reshaped = false;
		send_changes(peerd, pool);
		TAILQ_FOREACH(session, &peerd->sessions, link)
			if (wants_summaries(session))
				send_whole(session, pool);
	}
}

static struct summary *find_summary(const struct peer *peer, uint64_t pool)
{
	struct summary *summary;

	LIST_FOREACH(summary, &peer->summaries, link)
		if (summary->pool == pool)
			break;
	return summary;
}

const struct bloom *summary_of(const struct peer *peer, uint64_t pool)
{
	const struct summary *summary = find_summary(peer, pool);

	return summary ? &summary->bloom : NULL;
}

static uint64_t summary_bytes(uint64_t words)
{
	return sizeof(struct summary) + words * sizeof(uint64_t);
}

static void free_summary(struct peer *peer, struct summary *summary)
{
	peer->peerd->peer_summary_bytes -= summary_bytes(summary->bloom.word_count);
	LIST_REMOVE(summary, link);
	free(summary->bloom.words);
	free(summary);
}

void summaries_forget(struct peer *peer)
{
	for (struct summary *summary = LIST_FIRST(&peer->summaries), *next; summary;
	     summary = next) {
		next = LIST_NEXT(summary, link);
		free_summary(peer, summary);
	}
}

static void start_summary(struct peer *peer, uint64_t pool, const struct summary_start *start)
{
	struct summary *summary;
	size_t count = 0;

	LIST_FOREACH(summary, &peer->summaries, link)
		count++;
	if (count >= 2 * (size_t)MAX_POOLS) {
		link_fail(peer->session->wire, "it sent summaries of too many pools");
	} else if (summary_bytes(start->words) > summary_room(peer->peerd)) {
		log_sparingly("peer %s is not asked, as there is no room for its summary; raise "
			      "summary_memory",
			      peer->address.text);
	} else {
		summary = must_alloc(sizeof(*summary));
		summary->pool = pool;
		summary->bloom = (struct bloom){ start->salt, start->words,
						 must_alloc(start->words * sizeof(uint64_t)) };
		peer->peerd->peer_summary_bytes += summary_bytes(start->words);
		LIST_INSERT_HEAD(&peer->summaries, summary, link);
	}
}

static bool apply_range(struct bloom *bloom, const struct frame *frame)
{
	const struct summary_range *range = frame->body;
	size_t bytes = frame->header.length - sizeof(*range);

	if (range->first > bloom->word_count ||
	    bytes / sizeof(uint64_t) > bloom->word_count - range->first)
		return false;
	memcpy(bloom->words + range->first, (const uint8_t *)frame->body + sizeof(*range), bytes);
	return true;
}

static bool apply_delta(struct bloom *bloom, const struct frame *frame)
{
	const struct summary_change *changes = frame->body;

	for (size_t i = 0; i < frame->header.length / sizeof(*changes); i++) {
		if (changes[i].index >= bloom->word_count)
			return false;
		bloom->words[changes[i].index] = changes[i].word;
	}
	return true;
}

void on_summary(struct session *session, const struct frame *frame)
{
	struct summary *summary = find_summary(session->peer, frame->header.pool);

	session->peerd->summary_received_bytes += sizeof(frame->header) + frame->header.length;
	if (frame->header.type == FRAME_SUMMARY_START) {
		if (summary)
			free_summary(session->peer, summary);
		start_summary(session->peer, frame->header.pool, frame->body);
	} else if (summary && !(frame->header.type == FRAME_SUMMARY_RANGE
					? apply_range
					: apply_delta)(&summary->bloom, frame)) {
		link_fail(session->wire, "it sent words outside its summary");
	}
}
