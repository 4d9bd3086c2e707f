/* The connections on which a mount asks peerd: opening them, reusing them, and their deadlines. */
#include "peer/exchange.h"

#include "common/sys/descriptors.h"

#define MAX_ASKERS 256

/* We wait this much longer than peerd waits for a peer, so we time out only if peerd is stuck. */
#define GRACE (100 * MILLISECOND)

/* After a shared-memory channel could not be set up, only sockets are used for this long. */
#define EXPRESS_RETRY (10 * SECOND)

void close_idle_askers(struct peers *peers)
{
	WITH_LOCK(&peers->lock);

	descriptors_close(&peers->express, 1);
	peers->express_resumes_at = 0;
	while (peers->idle_count)
		close(peers->idle[--peers->idle_count]);
}

/*
 * Returns an idle connection, or -1 if the caller must open one. For a brief exchange it reserves
 * the express connection, if that is free.
 */
static int take_idle(struct exchange *exchange, bool brief)
{
	struct peers *peers = exchange->peers;
	WITH_LOCK(&peers->lock);

	if (brief && peers->flags & STATE_EXPRESS && !peers->express_taken &&
	    (peers->express >= 0 || monotonic_now() >= peers->express_resumes_at)) {
		exchange->express = peers->express_taken = true;
		return take_fd(&peers->express);
	}
	return peers->idle_count ? peers->idle[--peers->idle_count] : -1;
}

static int dial(struct peers *peers, bool express)
{
	struct hello hello =
		frame_hello(express ? ROLE_EXPRESS : ROLE_ASKER, peers->instance, peers->pool);

	if (!express)
		return channel_open(peers->path, hello);
	/*
	 * Each connection gets a new channel, since peerd may yet put a late answer in the old one.
	 */
	shm_channel_close(peers->shm_channel);
	peers->shm_channel = shm_channel_create();
	return peers->shm_channel
		       ? channel_open_with(peers->path, hello,
					   shm_channel_files(peers->shm_channel), SHM_CHANNEL_FILES)
		       : -ENOMEM;
}

struct exchange call_peerd(struct peers *peers, size_t blocks, bool brief)
{
	nanoseconds latency = MAX(peers->peer_latency, peers->storage_latency);
	struct exchange exchange = { .peers = peers };
	int socket = take_idle(&exchange, brief);

	exchange.dialed = ++peers->askers <= MAX_ASKERS && socket < 0;
	if (exchange.dialed)
		socket = dial(peers, exchange.express);
	exchange.inbox.socket = socket;
	exchange.deadline = monotonic_now() + peer_timeout(latency, blocks) + GRACE;
	exchange.error = socket < 0 ? -ENOTCONN : 0;
	return exchange;
}

void hang_up(struct exchange *exchange)
{
	AUTO_CLOSE int socket = exchange->inbox.socket;
	struct peers *peers = exchange->peers;

	peers->askers--;
	inbox_free(&exchange->inbox);
	/* peerd is not responding. Stop asking until its next STATE frame sets the flag again. */
	if (exchange->error == -ETIMEDOUT)
		peers->flags &= ~STATE_ASK;
	WITH_LOCK(&peers->lock);

	peers->express_taken &= !exchange->express;
	if (!peers->attached)
		return;
	if (exchange->express && exchange->dialed && exchange->error &&
	    exchange->error != -ETIMEDOUT)
		peers->express_resumes_at = monotonic_now() + EXPRESS_RETRY;
	if (exchange->error)
		return;
	if (exchange->express)
		peers->express = take_fd(&socket);
	else if (peers->idle_count < MAX_IDLE_ASKERS)
		peers->idle[peers->idle_count++] = take_fd(&socket);
}

void send_request(struct exchange *exchange, struct frame_header header, const struct iovec *body,
		  size_t pieces)
{
	struct inbox *inbox = &exchange->inbox;

	if (exchange->error)
		return;
	if (exchange->express && header.type == FRAME_FETCH) {
		inbox->shm_channel = exchange->peers->shm_channel;
		exchange->error = shm_channel_ask(inbox->shm_channel, header, body, pieces);
	} else {
		exchange->error =
			channel_send(inbox->socket, header, body, pieces, exchange->deadline);
	}
}

bool receive_answer(struct exchange *exchange, enum frame_type type, struct frame *frame)
{
	if (!exchange->error)
		exchange->error = channel_receive(&exchange->inbox, frame, exchange->deadline)
					  ?: frame->header.type == type ? 0
									: -EPROTO;
	return !exchange->error;
}
