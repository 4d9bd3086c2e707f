/* Framing, buffering and TLS for one connection. */
#include "peerd/link.h"

#include <event2/buffer.h>
#include <openssl/err.h>
#include <stdarg.h>
#include <sys/queue.h>

#include "common/base/buffer.h"
#include "common/proto/shm_channel.h"
#include "common/sys/closer.h"
#include "peerd/tls.h"

#define MAX_BACKLOG (64 * MIB)
#define INPUT_BYTES (sizeof(struct frame_header) + FRAME_MAX_BYTES + READ_AHEAD)
#define READ_AHEAD (16 * KIB)

/* After this many frames a link yields to the event loop, so that it cannot starve the others. */
#define FRAMES_PER_TURN 16

/* A step of a handshake can take milliseconds, and a thousand peers may dial at once. */
#define HANDSHAKE_STEPS_PER_TURN 4

/* A handshake takes two or three steps. One that trickles in gets no favours after this many. */
#define MAX_FAVOURED_STEPS 8

struct link {
	int socket;
	SSL *tls;
	const struct link_handler *handler;
	void *owner;
	struct event *readable, *writable, *resuming, *ending;
	bool secured, over, has_read;
	enum {
		TURN_NONE,
		TURN_WAITING,
		TURN_SCHEDULED
	} turn; /* for a step of the handshake */
	unsigned int steps;
	TAILQ_ENTRY(link) waiting;
	int fds[MAX_DESCRIPTORS];
	char *cause;
	struct shm_channel *shm_channel;
	struct event *doorbell;

	struct evbuffer *output; /* bytes for the socket, already encrypted */
	struct buffer input;	 /* allocated only while there is unprocessed input */
	size_t start, end;
};

static TAILQ_HEAD(, link) waiting_handshakes = TAILQ_HEAD_INITIALIZER(waiting_handshakes);
static int scheduled_handshakes;

void link_end(struct link *link)
{
	if (link->over)
		return;
	link->over = true;
	event_del(link->readable);
	event_del(link->writable);
	event_active(link->ending, 0, 0);
}

void link_fail(struct link *link, const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	if (!link->over && vasprintf(&link->cause, format, arguments) < 0)
		link->cause = NULL;
	va_end(arguments);
	link_end(link);
}

bool link_is_open(const struct link *link)
{
	return !link->over;
}

static void fail_by_errno(struct link *link)
{
	if (errno == EAGAIN || errno == EINTR)
		return;
	if (!errno || errno == ECONNRESET || errno == EPIPE)
		link_end(link);
	else
		link_fail(link, "%s", strerror(errno));
}

/* Writes queued output, unless the socket is known to be full. */
static void flush(struct link *link)
{
	while (!link->over && link_backlog(link) &&
	       !event_pending(link->writable, EV_WRITE, NULL)) {
		if (evbuffer_write(link->output, link->socket) > 0)
			continue;
		if (errno == EAGAIN || errno == EINTR)
			event_add(link->writable, NULL);
		else
			fail_by_errno(link);
		return;
	}
}

/* The other end says only by an alert's number why it refuses our certificate. */
static const char *hint_for(unsigned long error)
{
	switch (ERR_GET_REASON(error)) {
	case SSL_R_SSLV3_ALERT_UNSUPPORTED_CERTIFICATE:
		return "; this host's certificate and its CAs must allow both serverAuth and "
		       "clientAuth";
	case SSL_R_SSLV3_ALERT_CERTIFICATE_REVOKED:
		return "; this host's certificate is on its revocation list";
	case SSL_R_SSLV3_ALERT_BAD_CERTIFICATE:
	case SSL_R_TLSV1_ALERT_UNKNOWN_CA:
		return "; its ca.pem or tls_issuer may lack this host's CA";
	default:
		return "";
	}
}

/*
 * Takes the result of an OpenSSL call, and returns it if it is positive and otherwise 0. Closes the
 * link if the call failed for good.
 */
static size_t tls_result(struct link *link, int result)
{
	int error = result > 0 ? SSL_ERROR_NONE : SSL_get_error(link->tls, result);
	long verdict = SSL_get_verify_result(link->tls);

	/* Send the queued TLS alert, which tells the other end why the connection fails. */
	if (error == SSL_ERROR_SSL)
		evbuffer_write(link->output, link->socket);
	if (error == SSL_ERROR_ZERO_RETURN)
		link_end(link);
	else if (error == SSL_ERROR_SYSCALL)
		fail_by_errno(link);
	else if (error == SSL_ERROR_SSL && verdict != X509_V_OK)
		link_fail(link, "its certificate is refused: %s", verdict_text(verdict));
	else if (error == SSL_ERROR_SSL)
		link_fail(link, "TLS: %s%s", ERR_reason_error_string(ERR_peek_error()) ?: "failed",
			  hint_for(ERR_peek_error()));
	if (error)
		ERR_clear_error();
	return MAX(result, 0);
}

static bool queue(struct link *link, const void *bytes, size_t length)
{
	if (link_backlog(link) > MAX_BACKLOG)
		link_fail(link, "it does not read what it is sent");
	else if (length && evbuffer_add(link->output, bytes, length))
		link_fail(link, "out of memory");
	return !link->over;
}

static int queue_record(BIO *sink, const char *bytes, int length)
{
	return queue(BIO_get_data(sink), bytes, length) ? length : -1;
}

static long control_sink(BIO *sink, int command, long number, void *pointer)
{
	(void)sink, (void)number, (void)pointer;
	return command == BIO_CTRL_FLUSH;
}

/*
 * Returns a BIO that appends to the link's output queue. With a socket BIO, OpenSSL would make a
 * system call for each record of 16 KiB; this way a whole frame takes one.
 */
static BIO *open_sink(struct link *link)
{
	static BIO_METHOD *method;
	BIO *sink;

	if (!method && (method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "link"))) {
		BIO_meth_set_write(method, queue_record);
		BIO_meth_set_ctrl(method, control_sink);
	}
	sink = method ? BIO_new(method) : NULL;
	if (sink) {
		BIO_set_data(sink, link);
		BIO_set_init(sink, 1);
	}
	return sink;
}

static void encrypt_record(struct link *link, const void *bytes, size_t length)
{
	if (length && !link->over)
		tls_result(link, SSL_write(link->tls, bytes, (int)length));
}

/*
 * Fills every TLS record but the last. A record that lies within one piece is encrypted where it
 * is, and the others are first gathered in `record`.
 */
static void send_encrypted(struct link *link, const struct iovec *pieces, size_t count)
{
	uint8_t record[SSL3_RT_MAX_PLAIN_LENGTH];
	size_t filled = 0;

	for (const struct iovec *piece = pieces; piece < pieces + count; piece++) {
		for (size_t at = 0, length; at < piece->iov_len; at += length) {
			const uint8_t *bytes = (const uint8_t *)piece->iov_base + at;

			length = MIN(piece->iov_len - at, sizeof(record) - filled);
			if (length < sizeof(record))
				memcpy(record + filled, bytes, length);
			filled = (filled + length) % sizeof(record);
			if (!filled)
				encrypt_record(link, length < sizeof(record) ? record : bytes,
					       sizeof(record));
		}
	}
	encrypt_record(link, record, filled);
}

/*
 * Copies only what the socket does not take at once. An error is ignored here, because flush()
 * meets it again.
 */
static void send_plain(struct link *link, const struct iovec *pieces, size_t count)
{
	ssize_t written = link_backlog(link) ? 0 : writev(link->socket, pieces, (int)count);
	size_t gone = MAX(written, 0);

	for (const struct iovec *piece = pieces; piece < pieces + count; piece++) {
		if (gone < piece->iov_len)
			queue(link, (const uint8_t *)piece->iov_base + gone, piece->iov_len - gone);
		gone -= MIN(gone, piece->iov_len);
	}
}

void link_send_pieces(struct link *link, struct frame_header header, const struct iovec *body,
		      size_t pieces)
{
	struct iovec all[FRAME_MAX_BLOCKS + 2] = { { &header, sizeof(header) } };

	ASSERT(pieces < ARRAY_SIZE(all));
	if (link->over)
		return;
	header.length = 0;
	for (size_t i = 0; i < pieces; i++) {
		all[i + 1] = body[i];
		header.length += body[i].iov_len;
	}
	if (link->shm_channel && shm_channel_deliver(link->shm_channel, all, pieces + 1))
		return;
	(link->tls ? send_encrypted : send_plain)(link, all, pieces + 1);
	flush(link);
}

size_t link_backlog(const struct link *link)
{
	return evbuffer_get_length(link->output);
}

X509 *link_certificate(const struct link *link)
{
	return link->tls && link->secured ? SSL_get0_peer_certificate(link->tls) : NULL;
}

STACK_OF(X509) * link_verified_chain(const struct link *link)
{
	return link->tls ? SSL_get0_verified_chain(link->tls) : NULL;
}

bool link_was_answered(const struct link *link)
{
	return BIO_number_read(SSL_get_rbio(link->tls));
}

void link_take_descriptors(struct link *link, int fds[MAX_DESCRIPTORS])
{
	for (size_t i = 0; i < MAX_DESCRIPTORS; i++)
		fds[i] = take_fd(&link->fds[i]);
}

/*
 * Only the first read accepts descriptors. Later ones use read(), which costs less than recvmsg()
 * and discards any further descriptors.
 */
static ssize_t read_plain(struct link *link, void *destination, size_t room)
{
	struct msghdr message = { .msg_iov = &(struct iovec){ destination, room },
				  .msg_iovlen = 1 };
	ssize_t got = link->has_read ? read(link->socket, destination, room)
				     : descriptors_receive(link->socket, &message, link->fds,
							   MAX_DESCRIPTORS);

	link->has_read |= got > 0;
	if (got <= 0)
		fail_by_errno(link);
	return got;
}

/* Reads until `wanted` bytes of input are buffered. Returns false if they are not there yet. */
static bool fill(struct link *link, size_t wanted)
{
	if (link->end - link->start < wanted && link->start + wanted + READ_AHEAD > INPUT_BYTES) {
		memmove(link->input.bytes, link->input.bytes + link->start,
			link->end - link->start);
		link->end -= link->start;
		link->start = 0;
	}
	while (!link->over && link->end - link->start < wanted) {
		size_t room = link->start + wanted + READ_AHEAD - link->end;
		uint8_t *destination = link->input.bytes + link->end;
		ssize_t got;

		errno = 0;
		got = link->tls ? (ssize_t)tls_result(link,
						      SSL_read(link->tls, destination, (int)room))
				: read_plain(link, destination, room);
		if (got <= 0)
			return false;
		link->end += got;
	}
	return !link->over;
}

/* Returns how much of the link's turn the frame has used, or 0 if there was none. */
static int receive_frame(struct link *link)
{
	struct frame frame;
	const char *fault;

	if (!fill(link, sizeof(frame.header)))
		return 0;
	memcpy(&frame.header, link->input.bytes + link->start, sizeof(frame.header));
	fault = frame_check_header(&frame.header);
	if (!fault && !fill(link, sizeof(frame.header) + frame.header.length))
		return 0;
	frame.body = link->input.bytes + link->start + sizeof(frame.header);
	if (fault || (fault = frame_check_body(&frame))) {
		link_fail(link, "it sent %s", fault);
		return 0;
	}
	link->start += sizeof(frame.header) + frame.header.length;
	link->handler->frame(link->owner, &frame);
	/* HOLDINGS has thousands of keys, and each is a miss in the processor's cache. */
	return frame.header.type == FRAME_HOLDINGS ? FRAMES_PER_TURN : 1;
}

/* Whether input is buffered here or in OpenSSL, for which the socket will not become readable. */
static bool holds_input(const struct link *link)
{
	return link->start < link->end || (link->tls && SSL_has_pending(link->tls));
}

/* With `rung`, the doorbell has rung, and the first frame comes from the shared-memory channel. */
static void receive(struct link *link, bool rung)
{
	if (!link->input.bytes)
		link->input = buffer_get(INPUT_BYTES);
	if (!link->input.bytes)
		link_fail(link, "out of memory");
	else if (rung && link->end)
		link_fail(link, "it rang the doorbell in the middle of a frame");
	else if (rung)
		link->end = shm_channel_collect(link->shm_channel, link->input.bytes);
	for (int used = 0, more;
	     !link->over && (more = receive_frame(link)) && holds_input(link);) {
		used += more;
		if (used >= FRAMES_PER_TURN) {
			event_add(link->resuming, &(struct timeval){ 0 });
			break;
		}
	}
	if (link->start == link->end) {
		link->start = link->end = 0;
		buffer_put(&link->input);
	}
}

/* Lets the first waiting links take a step of their handshakes in the loop's next turn. */
static void schedule_handshakes(void)
{
	for (struct link *link; scheduled_handshakes < HANDSHAKE_STEPS_PER_TURN &&
				(link = TAILQ_FIRST(&waiting_handshakes));) {
		TAILQ_REMOVE(&waiting_handshakes, link, waiting);
		link->turn = TURN_SCHEDULED;
		scheduled_handshakes++;
		event_add(link->resuming, &(struct timeval){ 0 });
	}
}

/*
 * Handshakes that have begun go first, or under a crowd all of them would end late. One that this
 * end has dialed counts as begun, since the other end's clock is already running.
 */
static void await_turn(struct link *link)
{
	event_del(link->readable);
	event_del(link->writable);
	link->turn = TURN_WAITING;
	if (++link->steps > MAX_FAVOURED_STEPS ||
	    (SSL_is_server(link->tls) && SSL_in_before(link->tls)))
		TAILQ_INSERT_TAIL(&waiting_handshakes, link, waiting);
	else
		TAILQ_INSERT_HEAD(&waiting_handshakes, link, waiting);
	schedule_handshakes();
}

static void end_turn(struct link *link)
{
	if (link->turn == TURN_WAITING)
		TAILQ_REMOVE(&waiting_handshakes, link, waiting);
	scheduled_handshakes -= link->turn == TURN_SCHEDULED;
	link->turn = TURN_NONE;
	schedule_handshakes();
}

bool link_awaits_turn(const struct link *link)
{
	return link->turn != TURN_NONE && link->steps <= MAX_FAVOURED_STEPS;
}

static void on_ready(int socket, short what, void *argument)
{
	struct link *link = argument;

	(void)socket, (void)what;
	if (link->over)
		return;
	if (!link->secured && link->turn == TURN_NONE) {
		await_turn(link);
		return;
	}
	if (!link->secured) {
		end_turn(link);
		event_add(link->readable, NULL);
		errno = 0;
		link->secured = tls_result(link, SSL_do_handshake(link->tls));
		flush(link);
		if (!link->secured)
			return;
		link->handler->secured(link->owner);
	}
	flush(link);
	receive(link, false);
	/* OpenSSL answers some messages by itself. */
	flush(link);
}

static void on_doorbell(int doorbell, short what, void *argument)
{
	(void)doorbell, (void)what;
	receive(argument, true);
}

void link_open_shm_channel(struct link *link)
{
	_Static_assert(SHM_CHANNEL_FILES == MAX_DESCRIPTORS, "each is taken over");
	link->shm_channel = shm_channel_adopt(link->fds);
	if (link->shm_channel)
		link->doorbell =
			event_new(event_get_base(link->readable),
				  shm_channel_files(link->shm_channel)[SHM_CHANNEL_DOORBELL],
				  EV_READ | EV_ET | EV_PERSIST, on_doorbell, link);
	if (!link->doorbell || event_add(link->doorbell, NULL))
		link_fail(link, "its shared-memory channel is missing or unusable");
}

static void on_ending(int socket, short what, void *argument)
{
	AUTO_FREE struct link *link = argument;

	(void)socket, (void)what;
	end_turn(link);
	link->handler->closed(link->owner, link->cause);
	event_free(link->readable);
	event_free(link->writable);
	event_free(link->resuming);
	event_free(link->ending);
	if (link->doorbell)
		event_free(link->doorbell);
	shm_channel_close(link->shm_channel);
	SSL_free(link->tls);
	evbuffer_free(link->output);
	buffer_put(&link->input);
	closer_take(link->fds, MAX_DESCRIPTORS);
	close(link->socket);
	free(link->cause);
}

struct link *link_open(struct event_base *base, int socket, SSL *tls,
		       const struct link_handler *handler, void *owner)
{
	struct link *link = must_alloc(sizeof(*link));

	*link = (struct link){
		.socket = socket,
		.tls = tls,
		.handler = handler,
		.owner = owner,
		.readable = event_new(base, socket, EV_READ | EV_PERSIST, on_ready, link),
		.writable = event_new(base, socket, EV_WRITE, on_ready, link),
		.resuming = evtimer_new(base, on_ready, link),
		.ending = event_new(base, -1, 0, on_ending, link),
		.secured = !tls,
		.output = evbuffer_new(),
	};
	memset(link->fds, -1, sizeof(link->fds));
	event_add(link->readable, NULL);
	if (tls) {
		SSL_set_bio(tls, BIO_new_socket(socket, BIO_NOCLOSE), open_sink(link));
		if (!SSL_is_server(tls))
			event_add(link->writable, NULL);
		if (!SSL_get_rbio(tls) || !SSL_get_wbio(tls))
			link_fail(link, "out of memory");
	}
	return link;
}
