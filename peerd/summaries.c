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

/* Ranges of a summary are queued until the connection's backlog reaches this. */
#define SUMMARY_BACKLOG (4 * MIB)

static void send_part(struct session *session, const struct pool *pool, enum frame_type type,
		      struct iovec first, struct iovec second)
{
	session->peerd->summary_sent_bytes +=
		sizeof(struct frame_header) + first.iov_len + second.iov_len;
	link_send_pieces(session->wire, (struct frame_header){ .type = type, .pool = pool->id },
			 (struct iovec[]){ first, second }, 2);
}

/*
 * Sends as much as the backlog allows of the words that this peer has not been sent yet. Returns
 * false if the deadline has stopped it.
 */
static bool send_whole(struct session *session, const struct pool *pool, nanoseconds deadline)
{
	const struct bloom *bloom = &pool->directory.table.summary;
	struct pool_access *access = access_to(session, pool);

	if (access->sent_generation != pool->generation) {
		struct summary_start start = { bloom->salt, bloom->word_count };

		send_part(session, pool, FRAME_SUMMARY_START,
			  (struct iovec){ &start, sizeof(start) }, (struct iovec){ 0 });
		access->sent_generation = pool->generation;
		access->sent_words = 0;
	}
	while (access->sent_words < bloom->word_count &&
	       link_backlog(session->wire) < SUMMARY_BACKLOG) {
		struct summary_range range = { access->sent_words };
		size_t count = MIN(RANGE_WORDS, bloom->word_count - range.first);

		send_part(session, pool, FRAME_SUMMARY_RANGE,
			  (struct iovec){ &range, sizeof(range) },
			  (struct iovec){ bloom->words + range.first, count * sizeof(uint64_t) });
		access->sent_words += count;
		if (monotonic_now() > deadline)
			return false;
	}
	return true;
}

static void send_changes(struct peerd *peerd, struct pool *pool)
{
	static struct summary_change changes[DELTA_CHANGES];

	for (size_t count;
	     (count = block_directory_take_changes(&pool->directory, changes, DELTA_CHANGES));) {
		struct session *session;

		TAILQ_FOREACH(session, &peerd->sessions, link) {
			struct pool_access *access = access_to(session, pool);

			if (!pool_sends_summary(session, pool) ||
			    access->sent_generation != pool->generation)
				continue;
			/*
			 * If the peer cannot keep up, queue no more for it. send_whole() later
			 * sends everything from the first changed word on.
			 */
			if (link_backlog(session->wire) > 2 * SUMMARY_BACKLOG)
				access->sent_words = MIN(access->sent_words, changes[0].index);
			else
				send_part(session, pool, FRAME_SUMMARY_DELTA,
					  (struct iovec){ changes, count * sizeof(*changes) },
					  (struct iovec){ 0 });
		}
	}
}

static void follow_rebuild(struct pool *pool)
{
	pool->generation += pool->directory.reshaped;
	pool->directory.reshaped = false;
}

void summaries_send_changes(struct peerd *peerd)
{
	FOR_EACH_POOL(pool, peerd) {
		follow_rebuild(pool);
		send_changes(peerd, pool);
	}
}

bool summaries_send_ranges(struct peerd *peerd, nanoseconds deadline)
{
	FOR_EACH_POOL(pool, peerd) {
		struct session *session;

		follow_rebuild(pool);
		TAILQ_FOREACH(session, &peerd->sessions, link)
			if (pool_sends_summary(session, pool) &&
			    !send_whole(session, pool, deadline))
				return true;
	}
	return false;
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

	return summary && summary->bloom.words ? &summary->bloom : NULL;
}

static uint64_t summary_bytes(uint64_t words)
{
	return sizeof(struct summary) + words * sizeof(uint64_t);
}

static void free_words(struct peer *peer, struct summary *summary)
{
	if (summary->bloom.words)
		peer->peerd->peer_summary_bytes -= summary_bytes(summary->bloom.word_count);
	free(summary->bloom.words);
	summary->bloom.words = NULL;
}

static void free_summary(struct peer *peer, struct summary *summary)
{
	free_words(peer, summary);
	LIST_REMOVE(summary, link);
	free(summary);
}

static void forget(struct peer *peer, bool all)
{
	for (struct summary *summary = LIST_FIRST(&peer->summaries), *next; summary;
	     summary = next) {
		next = LIST_NEXT(summary, link);
		if (all || !pool_find(peer->peerd, summary->pool))
			free_summary(peer, summary);
	}
}

void summaries_forget(struct peer *peer)
{
	forget(peer, true);
}

void summaries_forget_unwanted(struct peer *peer)
{
	forget(peer, false);
}

uint64_t summaries_refused_bytes(const struct peer *peer)
{
	const struct summary *summary;
	uint64_t bytes = 0;

	LIST_FOREACH(summary, &peer->summaries, link)
		if (!summary->bloom.words)
			bytes += summary_bytes(summary->bloom.word_count);
	return bytes;
}

static void log_refusal(const struct peer *peer)
{
	log_sparingly("peer %s is not asked, as there is no room for its summary; raise "
		      "summary_memory and reload",
		      peer->address.text);
}

void summaries_fit(struct peerd *peerd)
{
	uint64_t own = pools_bytes(peerd), room = summary_room(peerd), refused;
	struct summary *summary;
	struct peer *peer;

	TAILQ_FOREACH(peer, &peerd->peers, link) {
		LIST_FOREACH(summary, &peer->summaries, link) {
			if (summary->bloom.words &&
			    own + peerd->peer_summary_bytes > peerd->config.summary_memory) {
				free_words(peer, summary);
				log_refusal(peer);
			}
		}
		refused = summaries_refused_bytes(peer);
		/* A peer of any release sends its summaries on a new connection. */
		if (refused && refused <= room) {
			room -= refused;
			link_fail(peer->session->wire, "it is dialed again for its summary");
		}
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
		return;
	}
	summary = must_alloc(sizeof(*summary));
	summary->pool = pool;
	summary->bloom = (struct bloom){ start->salt, start->words, NULL };
	LIST_INSERT_HEAD(&peer->summaries, summary, link);
	if (summary_bytes(start->words) > summary_room(peer->peerd)) {
		log_refusal(peer);
		return;
	}
	summary->bloom.words = must_alloc(start->words * sizeof(uint64_t));
	peer->peerd->peer_summary_bytes += summary_bytes(start->words);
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
	} else if (summary && summary->bloom.words &&
		   !(frame->header.type == FRAME_SUMMARY_RANGE ? apply_range : apply_delta)(
			   &summary->bloom, frame)) {
		link_fail(session->wire, "it sent words outside its summary");
	}
}
