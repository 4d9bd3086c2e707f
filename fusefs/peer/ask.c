/* Questions to peers. Each has a connection to itself, so the answer wakes the thread that asked.
 */
#include "common/blocking.h"
#include "common/counters.h"
#include "common/log.h"
#include "peer/state.h"

/* Small enough that the hosts' hashing, encrypting and copying of a large read overlap. */
#define BATCH_BLOCKS 32

#define MOST_ASKERS 256

/* On top of peerd's own patience, for a peerd that does not run. */
#define GRACE (100 * MILLISECOND)

struct conversation {
	struct peers *peers;
	struct inbox inbox;
	nanoseconds deadline;
	int error;
	bool polls;
};

bool peers_may_answer(struct peers *peers)
{
	return peers->flags & STATE_ASK;
}

void peers_note_storage(struct peers *peers, nanoseconds time, size_t blocks)
{
	nanoseconds mean = peers->storage_latency,
		    sample = MIN(latency_for_one(time, blocks), SECOND);

	/* Of two threads that do this at once one is lost, which an average can bear. */
	peers->storage_latency = mean ? mean + (sample - mean) / 32 : sample;
}

void close_idle_askers(struct peers *peers)
{
	WITH_LOCK(&peers->lock);

	while (peers->idle_count)
		close(peers->idle[--peers->idle_count]);
}

static struct conversation converse(struct peers *peers, size_t blocks)
{
	nanoseconds latency = MAX(peers->peer_latency, peers->storage_latency);
	int socket = -EBUSY;

	pthread_mutex_lock(&peers->lock);
	if (peers->idle_count)
		socket = peers->idle[--peers->idle_count];
	pthread_mutex_unlock(&peers->lock);
	if (++peers->askers <= MOST_ASKERS && socket < 0)
		socket = channel_open(peers->path,
				      frame_hello(ROLE_ASKER, peers->instance, peers->pool));
	return (struct conversation){ peers,
				      { .socket = socket },
				      monotonic_now() + peer_patience(latency, blocks) + GRACE,
				      MIN(socket, 0),
				      false };
}

/* Being woken is much of the wait for a few blocks. */
static void poll_for_answers(struct conversation *conversation)
{
	conversation->polls = !atomic_exchange(&conversation->peers->polling, true);
	if (conversation->polls)
		conversation->inbox.spin = &conversation->peers->spin;
}

static void hang_up(struct conversation *conversation)
{
	AUTO_CLOSE int socket = conversation->inbox.socket;
	struct peers *peers = conversation->peers;

	peers->askers--;
	if (conversation->polls)
		peers->polling = false;
	inbox_free(&conversation->inbox);
	/* Its next heartbeat says when to ask again. */
	if (conversation->error == -ETIMEDOUT)
		peers->flags &= ~STATE_ASK;
	WITH_LOCK(&peers->lock);

	if (!conversation->error && peers->attached && peers->idle_count < MOST_IDLE_ASKERS)
		peers->idle[peers->idle_count++] = take_fd(&socket);
}

static void say(struct conversation *conversation, struct frame_header header,
		const struct iovec *body, size_t pieces)
{
	if (!conversation->error)
		conversation->error = channel_send(conversation->inbox.socket, header, body, pieces,
						   conversation->deadline);
}

static bool hear(struct conversation *conversation, enum frame_type type, struct frame *frame)
{
	/* Only now, so that it is done while the question travels. */
	about_to_block();
	if (!conversation->error)
		conversation->error =
			channel_receive(&conversation->inbox, frame, conversation->deadline)
				?: frame->header.type == type ? 0
							      : -EPROTO;
	return !conversation->error;
}

/* The frame's ID is the place of its first block. Returns whether anything was asked. */
static bool ask_batch(struct conversation *conversation, enum frame_type type,
		      const struct wanted_block *blocks, size_t first, size_t count)
{
	struct question question = { .storage_us =
					     conversation->peers->storage_latency / MICROSECOND };
	struct digest digests[BATCH_BLOCKS];

	for (size_t i = 0; i < MIN(count - first, BATCH_BLOCKS); i++) {
		if (!blocks[first + i].found) {
			digests[item_count(question.items)] = *blocks[first + i].digest;
			question.items |= (uint64_t)1 << i;
		}
	}
	if (question.items)
		say(conversation, (struct frame_header){ .type = type, .id = first },
		    (struct iovec[]){ { &question, sizeof(question) },
				      { digests, item_count(question.items) * sizeof(*digests) } },
		    2);
	return question.items;
}

static void take_answer(struct conversation *conversation, enum frame_type type,
			const struct frame *frame, struct wanted_block *blocks, size_t count)
{
	const struct answer *answer = frame->body;
	size_t wrong = 0, next = 0;

	for (uint64_t left = answer->found | answer->kept; left;) {
		size_t item = item_take(&left), place = frame->header.id + item;
		bool has_bytes = answer->found >> item & 1;

		if (place >= count || (has_bytes && type != FRAME_FETCH)) {
			conversation->error = -EPROTO;
			return;
		}
		if (has_bytes && !wanted_accept(&blocks[place], answer->blocks[next++]))
			wrong++;
		else
			blocks[place].kept = answer->kept >> item & 1;
	}
	if (wrong) {
		counter_add(COUNTER_PEER_WRONG_BLOCKS, wrong);
		say(conversation,
		    (struct frame_header){ .type = FRAME_BLAME, .peer = frame->header.peer }, NULL,
		    0);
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
	struct conversation conversation = converse(peers, MIN(count, BATCH_BLOCKS));

	if (type == FRAME_FETCH && count <= FRAME_FEW_BLOCKS)
		poll_for_answers(&conversation);
	for (size_t first = 0; first < count; first += BATCH_BLOCKS)
		open += ask_batch(&conversation, type, blocks, first, count);
	while (open && hear(&conversation, FRAME_ANSWER, &frame)) {
		take_answer(&conversation, type, &frame, blocks, count);
		open -= frame.header.flags & FLAG_FINAL;
	}
}

void peers_fetch(struct peers *peers, struct wanted_block *blocks, size_t count)
{
	ask_about_blocks(peers, FRAME_FETCH, blocks, count);
}

bool peers_ask_digests(struct peers *peers, struct digests_question *question, const char *path,
		       struct told_digests *told)
{
	CLEANUP(hang_up) struct conversation conversation = converse(peers, FRAME_MOST_BLOCKS);
	const struct digests_answer *answer;
	struct frame frame;

	question->storage_us = peers->storage_latency / MICROSECOND;
	say(&conversation, (struct frame_header){ .type = FRAME_ASK_DIGESTS },
	    (struct iovec[]){ { question, sizeof(*question) }, { (void *)path, strlen(path) + 1 } },
	    2);
	if (!hear(&conversation, FRAME_DIGESTS, &frame) || !frame.header.length)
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
	CLEANUP(hang_up) struct conversation conversation = converse(peers, 0);

	say(&conversation,
	    (struct frame_header){ .type = FRAME_BLAME, .flags = FLAG_WRONG_DIGESTS, .peer = peer },
	    NULL, 0);
}
