#include "peer/conversation.h"

#include "common/sys/descriptors.h"

#define MOST_ASKERS 256

/* On top of peerd's own patience, for a peerd that does not run. */
#define GRACE (100 * MILLISECOND)

/* Sockets alone are used for this long after a mailbox could not be set up. */
#define EXPRESS_REST (10 * SECOND)

void close_idle_askers(struct peers *peers)
{
	WITH_LOCK(&peers->lock);

	descriptors_close(&peers->express, 1);
	peers->express_resumes_at = 0;
	while (peers->idle_count)
		close(peers->idle[--peers->idle_count]);
}

/* Returns -1 if there is none. */
static int take_idle(struct conversation *conversation, bool brief)
{
	struct peers *peers = conversation->peers;
	WITH_LOCK(&peers->lock);

	if (brief && peers->flags & STATE_EXPRESS && !peers->express_taken &&
	    (peers->express >= 0 || monotonic_now() >= peers->express_resumes_at)) {
		conversation->express = peers->express_taken = true;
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
	/* A late answer may yet be put in the old one. */
	mailbox_close(peers->mailbox);
	peers->mailbox = mailbox_create();
	return peers->mailbox ? channel_open_with(peers->path, hello, mailbox_files(peers->mailbox),
						  MAILBOX_FILES)
			      : -ENOMEM;
}

struct conversation converse(struct peers *peers, size_t blocks, bool brief)
{
	nanoseconds latency = MAX(peers->peer_latency, peers->storage_latency);
	struct conversation conversation = { .peers = peers };
	int socket = take_idle(&conversation, brief);

	conversation.dialed = ++peers->askers <= MOST_ASKERS && socket < 0;
	if (conversation.dialed)
		socket = dial(peers, conversation.express);
	conversation.inbox.socket = socket;
	conversation.deadline = monotonic_now() + peer_patience(latency, blocks) + GRACE;
	conversation.error = socket < 0 ? -ENOTCONN : 0;
	return conversation;
}

void hang_up(struct conversation *conversation)
{
	AUTO_CLOSE int socket = conversation->inbox.socket;
	struct peers *peers = conversation->peers;

	peers->askers--;
	inbox_free(&conversation->inbox);
	/* Its next heartbeat says when to ask again. */
	if (conversation->error == -ETIMEDOUT)
		peers->flags &= ~STATE_ASK;
	WITH_LOCK(&peers->lock);

	peers->express_taken &= !conversation->express;
	if (!peers->attached)
		return;
	if (conversation->express && conversation->dialed && conversation->error &&
	    conversation->error != -ETIMEDOUT)
		peers->express_resumes_at = monotonic_now() + EXPRESS_REST;
	if (conversation->error)
		return;
	if (conversation->express)
		peers->express = take_fd(&socket);
	else if (peers->idle_count < MOST_IDLE_ASKERS)
		peers->idle[peers->idle_count++] = take_fd(&socket);
}

void say(struct conversation *conversation, struct frame_header header, const struct iovec *body,
	 size_t pieces)
{
	struct inbox *inbox = &conversation->inbox;

	if (conversation->error)
		return;
	if (conversation->express && header.type == FRAME_FETCH) {
		inbox->mailbox = conversation->peers->mailbox;
		conversation->error = mailbox_ask(inbox->mailbox, header, body, pieces);
	} else {
		conversation->error =
			channel_send(inbox->socket, header, body, pieces, conversation->deadline);
	}
}

bool hear(struct conversation *conversation, enum frame_type type, struct frame *frame)
{
	if (!conversation->error)
		conversation->error =
			channel_receive(&conversation->inbox, frame, conversation->deadline)
				?: frame->header.type == type ? 0
							      : -EPROTO;
	return !conversation->error;
}
