/*
 * Answers peers' questions from the cache, the guests' RAM, the disk tier and the index. It never
 * reads an image.
 */
#include "common/stats/counters.h"
#include "peer/internal.h"

/*
 * Looking up digests may have to wait for a stat, and reading the disk tier for its disk. So each
 * such question has a thread, up to this many.
 */
#define MAX_LOOKUPS 32

static void send_answer(struct attachment *attachment, const struct frame *question, uint8_t flags,
			const struct iovec *body, size_t pieces)
{
	struct frame_header header = {
		.type = asks_for_digests(question->header.type) ? FRAME_DIGESTS : FRAME_ANSWER,
		.flags = FLAG_FINAL | flags,
		.id = question->header.id,
	};

	attachment_send(attachment, header, body, pieces);
}

/*
 * Fills in the NULL entries of `blocks` that a guest or `tier` has. Their bytes are put in
 * `buffer`. Returns what tier_fetch() does.
 */
static struct late_reads *take_uncached(struct peers *peers, struct tier *tier,
					const struct question *question, const void **blocks,
					struct buffer *buffer)
{
	struct late_reads *late;
	struct wanted_block wanted[FRAME_MAX_BLOCKS];
	size_t indexes[FRAME_MAX_BLOCKS], count = 0;

	for (size_t i = 0; i < item_count(question->items); i++)
		if (!blocks[i])
			indexes[count++] = i;
	if (!count || !(*buffer = buffer_get(count * BLOCK_BYTES)).bytes)
		return NULL;
	for (size_t i = 0; i < count; i++)
		wanted[i] = (struct wanted_block){ .digest = &question->digests[indexes[i]],
						   .destination = buffer->bytes + i * BLOCK_BYTES };
	guests_fetch(peers->guests, NULL, wanted, count);
	late = tier_fetch(tier, wanted, count);
	for (size_t i = 0; i < count; i++) {
		if (!wanted[i].found)
			continue;
		blocks[indexes[i]] = wanted[i].destination;
		tier_offer(tier, wanted[i].digest, wanted[i].destination, TIER_READ);
	}
	return late;
}

/* Prefetches the cache's entries a group at a time. Call it before looking up digest `i`. */
static void look_ahead(struct peers *peers, const struct digest *digests, size_t i, size_t count)
{
	if (i % PREFETCH_BLOCKS == 0)
		cache_prefetch_digests(peers->cache, digests + i, MIN(PREFETCH_BLOCKS, count - i));
}

/* `tier` is NULL on the attachment's own thread, which must not wait for a disk. */
static void serve_blocks(struct attachment *attachment, const struct frame *frame,
			 struct tier *tier)
{
	CLEANUP(tier_await_late) struct late_reads *late = NULL;
	const struct question *question = frame->body;
	const bool fetch = frame->header.type == FRAME_FETCH;
	struct peers *peers = attachment->peers;
	CLEANUP(buffer_put) struct buffer buffer = { 0 };
	CLEANUP(buffer_put) struct buffer expanded = { 0 };
	struct cache_pin pins[FRAME_MAX_BLOCKS] = { 0 };
	const void *blocks[FRAME_MAX_BLOCKS] = { 0 };
	struct answer answer = { 0 };
	struct iovec body[FRAME_MAX_BLOCKS + 1] = { { &answer, sizeof(answer) } };
	size_t pieces = 1, i = 0;

	for (uint64_t left = question->items; left; i++) {
		look_ahead(peers, question->digests, i, item_count(question->items));
		answer.kept |= (uint64_t)cache_promise(peers->cache, &question->digests[i],
						       fetch ? &pins[i] : NULL)
			       << item_take(&left);
		if (pins[i].bytes && pins[i].length < BLOCK_BYTES && !expanded.bytes)
			expanded = buffer_get(item_count(question->items) * BLOCK_BYTES);
		if (pins[i].length == BLOCK_BYTES)
			blocks[i] = pins[i].bytes;
		else if (pins[i].bytes && expanded.bytes)
			blocks[i] = cache_open_pin(&pins[i], expanded.bytes + i * BLOCK_BYTES);
	}
	if (fetch)
		late = take_uncached(peers, tier, question, blocks, &buffer);
	i = 0;
	for (uint64_t left = question->items; left; i++) {
		answer.found |= (uint64_t)(blocks[i] != NULL) << item_take(&left);
		if (blocks[i])
			body[pieces++] = (struct iovec){ (void *)blocks[i], BLOCK_BYTES };
	}
	counter_add(COUNTER_PEER_SERVED, (pieces - 1) * BLOCK_BYTES);
	send_answer(attachment, frame, 0, body, pieces);
	while (i--)
		if (pins[i].bytes)
			cache_unpin(peers->cache, &pins[i]);
}

/*
 * Counts the blocks of peerd's direct reads as read and as promised, as if it had asked for them.
 */
static void note_direct_reads(struct peers *peers, const struct frame *frame)
{
	const struct digest *digests = frame->body;
	size_t count = frame->header.length / sizeof(*digests);

	for (size_t i = 0; i < count; i++) {
		look_ahead(peers, digests, i, count);
		cache_count_read(peers->cache, &digests[i], (struct cache_user){ 0 });
		cache_promise(peers->cache, &digests[i], NULL);
	}
	counter_add(COUNTER_PEER_SERVED, count * BLOCK_BYTES);
}

struct lookup {
	struct attachment *attachment;
	struct frame frame;
	uint8_t body[];
};

static struct challenge challenge_in(const struct frame *frame)
{
	const struct proven_question *question = frame->body;

	if (frame->header.type != FRAME_ASK_PROVEN)
		return (struct challenge){ 0 };
	return (struct challenge){ question->challenge, frame->header.flags & FLAG_LOCKED };
}

static void run_lookup(void *argument)
{
	AUTO_FREE struct lookup *lookup = argument;
	struct peers *peers = lookup->attachment->peers;
	struct content contents[FRAME_RANGE_BLOCKS];
	struct digest digests[FRAME_RANGE_BLOCKS];
	struct digests_answer answer;
	enum digests_outcome outcome =
		peers->digests(peers->context, digests_question_in(&lookup->frame),
			       challenge_in(&lookup->frame), contents);
	bool known = outcome == DIGESTS_KNOWN;
	size_t count = 0;

	for (size_t i = 0; known && i < FRAME_RANGE_BLOCKS; i++) {
		answer.kinds[i] = contents[i].kind;
		if (contents[i].kind == CONTENT_DATA)
			digests[count++] = contents[i].digest;
	}
	lookup->attachment->lookups--;
	send_answer(lookup->attachment, &lookup->frame,
		    outcome == DIGESTS_WANT_PROOF ? FLAG_WANTS_PROOF : 0,
		    (struct iovec[]){ { &answer, sizeof(answer) },
				      { digests, count * sizeof(*digests) } },
		    known ? 2 : 0);
}

static void run_tier_fetch(void *argument)
{
	AUTO_FREE struct lookup *lookup = argument;

	serve_blocks(lookup->attachment, &lookup->frame, lookup->attachment->peers->tier);
	lookup->attachment->lookups--;
}

/* Returns false if there is no thread for the question. */
static bool start_lookup(struct attachment *attachment, const struct frame *frame,
			 void (*run)(void *))
{
	struct lookup *lookup = must_alloc(sizeof(*lookup) + frame->header.length);

	lookup->attachment = attachment;
	lookup->frame = (struct frame){ frame->header,
					memcpy(lookup->body, frame->body, frame->header.length) };
	if (++attachment->lookups <= MAX_LOOKUPS &&
	    !thread_group_start(&attachment->helpers, "peer-lookup", run, lookup))
		return true;
	attachment->lookups--;
	free(lookup);
	return false;
}

static bool needs_tier(struct peers *peers, const struct frame *frame)
{
	const struct question *question = frame->body;

	for (size_t i = 0; frame->header.type == FRAME_FETCH && i < item_count(question->items);
	     i++)
		if (tier_has(peers->tier, &question->digests[i]) &&
		    !cache_hint(peers->cache, digest_key(&question->digests[i]), HINT_NONE))
			return true;
	return false;
}

void serve_question(struct attachment *attachment, const struct frame *frame)
{
	if (frame->header.type == FRAME_FETCH || frame->header.type == FRAME_KEEP) {
		if (!needs_tier(attachment->peers, frame) ||
		    !start_lookup(attachment, frame, run_tier_fetch))
			serve_blocks(attachment, frame, NULL);
	} else if (asks_for_digests(frame->header.type)) {
		if (!start_lookup(attachment, frame, run_lookup))
			send_answer(attachment, frame, 0, NULL, 0);
	} else if (frame->header.type == FRAME_PEEKED) {
		note_direct_reads(attachment->peers, frame);
	}
}
