/*
 * The shared-memory channel: a fast path between a mount and its peerd, for a fetch of a few
 * blocks.
 *
 * For so small a fetch, system calls and wakeups cost more than the work. So the asker, which is
 * the mount's side, shares a memfd with peerd that has room for one question and one answer. It
 * writes the question there, signals an eventfd (the doorbell), and polls the memory for the
 * answer. That takes one system call in place of four.
 *
 * Polling uses a core, so the asker gives up after a short time and waits on its socket. One atomic
 * word, the answer's length, settles the race between that and a late answer:
 *
 *     the asker asks             it stores AWAITED
 *     peerd has a frame          it copies the frame in, and swaps AWAITED for its length;
 *                                if AWAITED has gone, it sends the frame on the socket instead
 *     the asker stops polling    it exchanges the word for 0, and takes the frame if it got a
 * length
 *
 * So each frame arrives exactly once. Only the first frame of an answer can come this way, and all
 * other traffic uses the socket.
 *
 * Neither side trusts the other. Each checks the length and copies a frame out before parsing it,
 * so the other cannot change it after validation.
 */
#pragma once

#include <sys/uio.h>

#include "common/proto/frame.h"

/* The largest frame that either side receives, and so the size that `frame` below must have. */
#define SHM_CHANNEL_BYTES \
	(sizeof(struct frame_header) + sizeof(struct answer) + FRAME_FEW_BLOCKS * BLOCK_BYTES)

/* The descriptors that the asker gives peerd, in this order. */
enum shm_channel_file {
	SHM_CHANNEL_MEMORY,
	SHM_CHANNEL_DOORBELL,
	SHM_CHANNEL_FILES,
};

struct shm_channel;

/* Unmaps the channel and closes its descriptors. Accepts NULL. */
void shm_channel_close(struct shm_channel *shm_channel);

/*
 * Returns the descriptors, which the channel still owns. The doorbell is never read, so it stays
 * readable: watch it with an edge-triggered epoll.
 */
const int *shm_channel_files(const struct shm_channel *shm_channel);

/* Creates a channel, on the asker's side. Returns NULL on failure. */
struct shm_channel *shm_channel_create(void);

/*
 * Writes a question, filling in the header's length, and rings the doorbell. The previous question
 * must have had its final answer. Returns -EMSGSIZE if the body is empty or does not fit.
 */
int shm_channel_ask(struct shm_channel *shm_channel, struct frame_header header,
		    const struct iovec *body, size_t pieces);

/*
 * Polls briefly for the answer, calling `yield` between attempts. Returns the length of the frame
 * that it copied to `frame`, or 0 if the answer will come on the socket.
 */
size_t shm_channel_await(struct shm_channel *shm_channel, void *frame, void (*yield)(void));

/*
 * Opens a channel, on peerd's side. Always takes ownership of the descriptors, and returns NULL
 * unless they are safe to use.
 */
struct shm_channel *shm_channel_adopt(int fds[SHM_CHANNEL_FILES]);

/* Copies the waiting question to `frame`. Returns its length, or 0 if there is none. */
size_t shm_channel_collect(struct shm_channel *shm_channel, void *frame);

/*
 * Tries to deliver a frame, header included. If this returns false, send the frame on the socket.
 * Call it for every frame to the asker, so that frames stay in order.
 */
bool shm_channel_deliver(struct shm_channel *shm_channel, const struct iovec *frame, size_t pieces);
