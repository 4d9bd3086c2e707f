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
#define SHM_CHANNEL_BYTES \
	(sizeof(struct frame_header) + sizeof(struct answer) + FRAME_FEW_BLOCKS * BLOCK_BYTES)

/* The descriptors that the asker gives peerd, in this order. */
enum shm_channel_file {
	SHM_CHANNEL_MEMORY,
	SHM_CHANNEL_DOORBELL,
	SHM_CHANNEL_FILES,
};

struct shm_channel;

void shm_channel_close(struct shm_channel *shm_channel);

/* They belong to the mailbox. The bell is never read, so watch it for edges. */
const int *shm_channel_files(const struct shm_channel *shm_channel);

/* The asker's side. Returns NULL on failure. */
struct shm_channel *shm_channel_create(void);

/* Fills in the header's length. The last question must have had its final answer. */
int shm_channel_ask(struct shm_channel *shm_channel, struct frame_header header,
		    const struct iovec *body, size_t pieces);

/* Polls while that is worth it. Returns the bytes of a frame, or 0 if it will use the socket. */
size_t shm_channel_await(struct shm_channel *shm_channel, void *frame, void (*yield)(void));

/* peerd's side. Takes over the descriptors, and returns NULL unless they are safe to use. */
struct shm_channel *shm_channel_adopt(int fds[SHM_CHANNEL_FILES]);

/* Returns the bytes of a question, or 0. */
size_t shm_channel_collect(struct shm_channel *shm_channel, void *frame);

/* Offer it every frame for the asker, with its header. False means: use the socket. */
bool shm_channel_deliver(struct shm_channel *shm_channel, const struct iovec *frame, size_t pieces);
