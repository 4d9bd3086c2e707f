/*
 * A link is one non-blocking connection, with or without TLS, that carries frames. Its owner only
 * sees frames that have passed frame_check_header() and frame_check_body().
 *
 * libevent's bufferevents are not used, because they read a socket 4 KiB at a time and write only
 * in the loop's next turn.
 */
#pragma once

#include <event2/event.h>
#include <openssl/ssl.h>
#include <sys/uio.h>

#include "common/base/log.h"
#include "common/proto/frame.h"
#include "common/sys/descriptors.h"

struct link;

/*
 * These are called from the event loop, and never from inside a function that is declared here. So
 * a caller may end a link, or send on it, without the link being freed under it.
 */
struct link_handler {
	void (*secured)(void *owner); /* the TLS handshake is over */
	void (*frame)(void *owner, const struct frame *frame);
	/* `cause` is NULL if there was no error. The link is freed when this returns. */
	void (*closed)(void *owner, const char *cause);
};

/* Takes over a non-blocking socket, which may still be connecting, and `tls`, which may be NULL. */
struct link *link_open(struct event_base *base, int socket, SSL *tls,
		       const struct link_handler *handler, void *owner);

/*
 * These close the link: no more frames arrive, and the `closed` handler runs soon. If they are
 * called more than once, the first call determines the cause.
 */
void link_fail(struct link *link, const char *format, ...) PRINTF_LIKE(2, 3);
void link_end(struct link *link);
bool link_is_open(const struct link *link);

/*
 * Sends a frame, or queues what the socket does not take, and fills in the header's length. The
 * body has at most FRAME_MAX_BLOCKS + 1 pieces. With TLS, the handshake must be over. On a link
 * that has been closed this does nothing.
 */
void link_send_pieces(struct link *link, struct frame_header header, const struct iovec *body,
		      size_t pieces);

static inline void link_send(struct link *link, struct frame_header header, const void *body,
			     size_t length)
{
	link_send_pieces(link, header, &(struct iovec){ (void *)body, length }, 1);
}

/* Returns the bytes that are queued because the socket has not taken them yet. */
size_t link_backlog(const struct link *link);

/*
 * Gives the caller the descriptors that came with a Unix socket's first bytes. Those that are
 * missing are -1.
 */
void link_take_descriptors(struct link *link, int fds[MAX_DESCRIPTORS]);

/*
 * Uses those descriptors as a shared-memory channel instead, or fails the link if they are not one.
 * Frames that pass through the channel are handled like those on the socket.
 */
void link_open_shm_channel(struct link *link);

/* Returns the other end's certificate, or NULL without TLS or before the handshake is over. */
X509 *link_certificate(const struct link *link);

/* Returns that certificate and its issuers, or NULL if they have not been verified yet. */
STACK_OF(X509) * link_verified_chain(const struct link *link);

/* Whether any byte has arrived on a link with TLS. */
bool link_was_answered(const struct link *link);

/* Whether its handshake is waiting for this end, which takes only a few steps of them at a time. */
bool link_awaits_turn(const struct link *link);
