/*
 * One connection, with or without TLS, as a stream of checked frames. libevent's bufferevents are
 * not used, because they read a socket 4 KiB at a time and write only in the loop's next turn.
 */
#pragma once

#include <event2/event.h>
#include <openssl/ssl.h>
#include <sys/uio.h>

#include "common/base/log.h"
#include "common/proto/frame.h"
#include "common/sys/descriptors.h"

struct link;

/* Each is called from the event loop, never from inside a function of this file. */
struct link_handler {
	void (*secured)(void *owner); /* the TLS handshake is over */
	void (*frame)(void *owner, const struct frame *frame);
	void (*closed)(void *owner,
		       const char *cause); /* NULL for a plain end; frees the link after */
};

/* Takes over a non-blocking socket, which may still be connecting, and `tls`, which may be NULL. */
struct link *link_open(struct event_base *base, int socket, SSL *tls,
		       const struct link_handler *handler, void *owner);

/* No more frames arrive, and `closed` follows soon. Only the first cause counts. */
void link_fail(struct link *link, const char *format, ...) PRINTF_LIKE(2, 3);
void link_end(struct link *link);
bool link_is_open(const struct link *link);

/* Fills in the header's length. At most FRAME_MAX_BLOCKS + 1 pieces; with TLS, once secured. */
void link_send_pieces(struct link *link, struct frame_header header, const struct iovec *body,
		      size_t pieces);

static inline void link_send(struct link *link, struct frame_header header, const void *body,
			     size_t length)
{
	link_send_pieces(link, header, &(struct iovec){ (void *)body, length }, 1);
}

/* Bytes that the other end has not taken yet. */
size_t link_backlog(const struct link *link);

/* Gives the caller the descriptors that came with a Unix socket's first bytes; -1 for those
 * missing. */
void link_take_descriptors(struct link *link, int fds[MAX_DESCRIPTORS]);

/* Takes them as a mailbox instead, whose frames then count as the link's own. */
void link_open_shm_channel(struct link *link);

/* NULL without TLS, or before the handshake. */
X509 *link_certificate(const struct link *link);
