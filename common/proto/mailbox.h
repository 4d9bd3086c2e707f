/*
 * A shortcut beside an asker's socket, for a fetch of a few blocks. The question, and the first
 * frame of the answer if the asker is still polling for it, pass through shared memory; that takes
 * one system call in place of four. Everything else uses the socket.
 *
 * Each side copies a frame out before it looks at it, so neither depends on the other's manners.
 */
#pragma once

#include <sys/uio.h>

#include "common/proto/frame.h"

/* The most that either side receives. */
#define MAILBOX_BYTES \
	(sizeof(struct frame_header) + sizeof(struct answer) + FRAME_FEW_BLOCKS * BLOCK_BYTES)

/* The descriptors that the asker gives peerd, in this order. */
enum mailbox_file {
	MAILBOX_MEMORY,
	MAILBOX_BELL,
	MAILBOX_FILES,
};

struct mailbox;

void mailbox_close(struct mailbox *mailbox);

/* They belong to the mailbox. The bell is never read, so watch it for edges. */
const int *mailbox_files(const struct mailbox *mailbox);

/* The asker's side. Returns NULL on failure. */
struct mailbox *mailbox_create(void);

/* Fills in the header's length. The last question must have had its final answer. */
int mailbox_ask(struct mailbox *mailbox, struct frame_header header, const struct iovec *body,
		size_t pieces);

/* Polls while that is worth it. Returns the bytes of a frame, or 0 if it will use the socket. */
size_t mailbox_await(struct mailbox *mailbox, void *frame, void (*yield)(void));

/* peerd's side. Takes over the descriptors, and returns NULL unless they are safe to use. */
struct mailbox *mailbox_adopt(int fds[MAILBOX_FILES]);

/* Returns the bytes of a question, or 0. */
size_t mailbox_collect(struct mailbox *mailbox, void *frame);

/* Offer it every frame for the asker, with its header. False means: use the socket. */
bool mailbox_deliver(struct mailbox *mailbox, const struct iovec *frame, size_t pieces);
