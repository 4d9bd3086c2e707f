/*
 * Answers peers' questions from the cache, the guests' RAM and the index. It never reads an image.
 */
#include "common/stats/counters.h"
#include "peer/internal.h"

/* Looking up digests may have to wait for a stat, so each lookup has a thread, up to this many. */
#define MAX_LOOKUPS 32

static void send_answer(struct attachment *attachment, const struct frame *question,
			enum frame_type type, const struct iovec *body, size_t pieces)
{
	attachment_send(attachment,
			(struct frame_header){
				.type = type, .flags = FLAG_FINAL, .id = question->header.id },
			body, pieces);
}

/* Fills in the NULL entries of `blocks` that a guest has. Their bytes are put in `buffer`. */
static void take_from_guests(struct peers *peers, const struct question *question,
			     const void **blocks, struct buffer *buffer)
{
	struct wanted_block wanted[FRAME_MAX_BLOCKS];
	size_t indexes[FRAME_MAX_BLOCKS], count = 0;

	for (size_t i = 0; i < item_count(question->items); i++)
		if (!blocks[i])
			indexes[count++] = i;
	if (!count || !(*buffer = buffer_get(count * BLOCK_BYTES)).bytes)
		return;
	for (size_t i = 0; i < count; i++)
		wanted[i] = (struct wanted_block){ .digest = &question->digests[indexes[i]],
						   .destination = buffer->bytes + i * BLOCK_BYTES };
	guests_fetch(peers->guests, NULL, wanted, count);
	for (size_t i = 0; i < count; i++)
		if (wanted[i].found)
			blocks[indexes[i]] = wanted[i].destination;
}

/* Prefetches the cache's entries a group at a time. Call it before looking up digest `i`. */
static void look_ahead(struct peers *peers, const struct digest *digests, size_t i, size_t count)
{
	if (i % PREFETCH_BLOCKS == 0)
		cache_prefetch_digests(peers->cache, digests + i, MIN(PREFETCH_BLOCKS, count - i));
}

static void serve_blocks(struct attachment *attachment, const struct frame *frame)
{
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
		take_from_guests(peers, question, blocks, &buffer);
	i = 0;
	for (uint64_t left = question->items; left; i++) {
		answer.found |= (uint64_t)(blocks[i] != NULL) << item_take(&left);
		if (blocks[i])
			body[pieces++] = (struct iovec){ (void *)blocks[i], BLOCK_BYTES };
	}
	counter_add(COUNTER_PEER_SERVED, (pieces - 1) * BLOCK_BYTES);
	send_answer(attachment, frame, FRAME_ANSWER, body, pieces);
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

static void run_lookup(void *argument)
{
	AUTO_FREE struct lookup *lookup = argument;
	struct peers *peers = lookup->attachment->peers;
	struct content contents[FRAME_RANGE_BLOCKS];
	struct digest digests[FRAME_RANGE_BLOCKS];
	struct digests_answer answer;
	bool known = peers->digests(peers->context, lookup->frame.body, contents);
	size_t count = 0;

	for (size_t i = 0; known && i < FRAME_RANGE_BLOCKS; i++) {
		answer.kinds[i] = contents[i].kind;
		if (contents[i].kind == CONTENT_DATA)
			digests[count++] = contents[i].digest;
	}
	lookup->attachment->lookups--;
	send_answer(lookup->attachment, &lookup->frame, FRAME_DIGESTS,
		    (struct iovec[]){ { &answer, sizeof(answer) },
				      { digests, count * sizeof(*digests) } },
		    known ? 2 : 0);
}

static void serve_digests(struct attachment *attachment, const struct frame *frame)
{
	struct lookup *lookup = must_alloc(sizeof(*lookup) + frame->header.length);

	lookup->attachment = attachment;
	lookup->frame = (struct frame){ frame->header,
					memcpy(lookup->body, frame->body, frame->header.length) };
	if (++attachment->lookups > MAX_LOOKUPS ||
	    thread_group_start(&attachment->helpers, "peer-lookup", run_lookup, lookup)) {
		attachment->lookups--;
		free(lookup);
		send_answer(attachment, frame, FRAME_DIGESTS, NULL, 0);
	}
}

void serve_question(struct attachment *attachment, const struct frame *frame)
{
	if (frame->header.type == FRAME_FETCH || frame->header.type == FRAME_KEEP)
		serve_blocks(attachment, frame);
	else if (frame->header.type == FRAME_ASK_DIGESTS)
		serve_digests(attachment, frame);
	else if (frame->header.type == FRAME_PEEKED)
		note_direct_reads(attachment->peers, frame);
}
