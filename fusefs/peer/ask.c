/* Asks peers, through peerd, for blocks and digests, and checks the blocks that they send. */
#include "common/stats/counters.h"
#include "peer/digest_batch.h"
#include "peer/exchange.h"

bool peers_may_answer(struct peers *peers)
{
	return peers->flags & STATE_ASK;
}

void peers_note_storage(struct peers *peers, nanoseconds time, size_t blocks)
{
	nanoseconds mean = peers->storage_latency,
		    sample = MIN(latency_for_one(time, blocks), SECOND);

	/*
	 * If two threads do this at once, one sample is lost, which does not matter to an average.
	 */
	peers->storage_latency = mean ? mean + (sample - mean) / 32 : sample;
}

/*
 * Asks for those of up to FRAME_MAX_BLOCKS blocks, from `first` on, that are not found yet. Returns
 * whether there were any. The frame's ID is `first`, so an answer says which blocks it is for.
 */
static bool ask_batch(struct exchange *exchange, enum frame_type type,
		      const struct wanted_block *blocks, size_t first, size_t count)
{
	struct question question = { .storage_us = exchange->peers->storage_latency / MICROSECOND };
	struct digest digests[FRAME_MAX_BLOCKS];

	for (size_t i = 0; i < MIN(count - first, FRAME_MAX_BLOCKS); i++) {
		if (!blocks[first + i].found) {
			digests[item_count(question.items)] = *blocks[first + i].digest;
			question.items |= (uint64_t)1 << i;
		}
	}
	if (question.items)
		send_request(exchange, (struct frame_header){ .type = type, .id = first },
			     (struct iovec[]){
				     { &question, sizeof(question) },
				     { digests, item_count(question.items) * sizeof(*digests) } },
			     2);
	return question.items;
}

/* Accepts the blocks that match their digests, and tells peerd if the peer sent any that do not. */
static void take_answer(struct exchange *exchange, enum frame_type type, const struct frame *frame,
			struct wanted_block *blocks, size_t count)
{
	const struct answer *answer = frame->body;
	struct digest digests[FRAME_MAX_BLOCKS];
	size_t wrong = 0, next = 0;

	digest_batch(answer->blocks, item_count(answer->found), digests);
	for (uint64_t left = answer->found | answer->kept; left;) {
		size_t item = item_take(&left), index = frame->header.id + item;
		bool has_bytes = answer->found >> item & 1;

		if (index >= count || (has_bytes && type != FRAME_FETCH)) {
			exchange->error = -EPROTO;
			return;
		}
		if (has_bytes &&
		    !wanted_accept_hashed(&blocks[index], answer->blocks[next], &digests[next]))
			wrong++;
		else
			blocks[index].kept = answer->kept >> item & 1;
		next += has_bytes;
	}
	if (wrong) {
		counter_add(COUNTER_PEER_WRONG_BLOCKS, wrong);
		send_request(
			exchange,
			(struct frame_header){ .type = FRAME_BLAME, .peer = frame->header.peer },
			NULL, 0);
	}
}

void ask_about_blocks(struct peers *peers, enum frame_type type, struct wanted_block *blocks,
		      size_t count)
{
	size_t open = 0;
	struct frame frame;

	while (count && blocks[count - 1].found)
		count--;
	if (!count || !peers_may_answer(peers))
		return;
	CLEANUP(hang_up)
	struct exchange exchange = call_peerd(peers, MIN(count, FRAME_MAX_BLOCKS),
					      type == FRAME_FETCH && count <= FRAME_FEW_BLOCKS);

	/*
	 * All batches are in flight at once. Each may get several answers, of which one is final.
	 */
	for (size_t first = 0; first < count; first += FRAME_MAX_BLOCKS)
		open += ask_batch(&exchange, type, blocks, first, count);
	while (open && receive_answer(&exchange, FRAME_ANSWER, &frame)) {
		take_answer(&exchange, type, &frame, blocks, count);
		open -= frame.header.flags & FLAG_FINAL;
	}
}

void peers_fetch(struct peers *peers, struct wanted_block *blocks, size_t count)
{
	ask_about_blocks(peers, FRAME_FETCH, blocks, count);
}

bool peers_ask_digests(struct peers *peers, struct digests_question *question, const char *path,
		       struct challenge challenge, struct told_digests *told)
{
	struct frame_header header = { .type = FRAME_ASK_PROVEN,
				       .flags = challenge.is_locked ? FLAG_LOCKED : 0 };
	uint32_t flags = peers->flags;
	const struct digests_answer *answer;
	struct frame frame;

	told->wants_proof = false;
	if (flags && !(flags & STATE_PROOFS))
		log_once("shared_storage has no effect until peerd is upgraded, since this one "
			 "cannot prove that a peer has the same file");
	if (!(flags & STATE_PROOFS))
		return false;
	CLEANUP(hang_up) struct exchange exchange = call_peerd(peers, FRAME_MAX_BLOCKS, false);

	question->storage_us = peers->storage_latency / MICROSECOND;
	send_request(&exchange, header,
		     (struct iovec[]){ { &challenge.offset, sizeof(challenge.offset) },
				       { question, sizeof(*question) },
				       { (void *)path, strlen(path) + 1 } },
		     3);
	if (!receive_answer(&exchange, FRAME_DIGESTS, &frame))
		return false;
	told->wants_proof = frame.header.flags & FLAG_WANTS_PROOF;
	if (!frame.header.length)
		return false;
	answer = frame.body;
	told->peer = frame.header.peer;
	for (size_t i = 0, next = 0; i < FRAME_RANGE_BLOCKS; i++) {
		told->contents[i].kind = answer->kinds[i];
		if (answer->kinds[i] == CONTENT_DATA)
			told->contents[i].digest = answer->digests[next++];
	}
	return true;
}

void peers_blame_digests(struct peers *peers, uint32_t peer)
{
	CLEANUP(hang_up) struct exchange exchange = call_peerd(peers, 0, false);

	send_request(&exchange,
		     (struct frame_header){
			     .type = FRAME_BLAME, .flags = FLAG_WRONG_DIGESTS, .peer = peer },
		     NULL, 0);
}
