/*
 * The messages between the supervisor and a worker, on a SOCK_SEQPACKET pair. The supervisor is not
 * replaced by an upgrade, so all of this is a format: add to it, and change nothing.
 */
#pragma once

#include "common/base/util.h"

/* A worker is this program with this first argument, and finds its link at this descriptor. */
#define WORKER_ARGUMENT "--worker"
#define WORKER_LINK 3

#define LINK_MAX_BYTES (128 * KIB)

enum link_type {
	/* Both ways. The supervisor keeps a record, and its descriptor, without looking into it. */
	LINK_PUT = 1,
	LINK_DELETE,

	/* To a worker. */
	LINK_CHECK,  /* with the settings: could you take over? */
	LINK_START,  /* after all records, with a struct start */
	LINK_RETIRE, /* finish what you are doing, and exit */

	/* From a worker. */
	LINK_WILLING,
	LINK_SERVING,
	LINK_REFUSAL, /* to any of the three, with the reason */
	LINK_UPGRADE, /* with the socket of the client that waits for the result */
	LINK_RETIRED,
	LINK_UNMOUNTED,
};

/* A record's bytes are described where it is put. */
enum record_kind {
	/* From the supervisor, each with key 0. */
	RECORD_DEVICE = 1, /* the INIT request; /dev/fuse */
	RECORD_ROOT,	   /* the image directory's path and descriptor */
	RECORD_MOUNT,	   /* the mount point's path */
	RECORD_OPTIONS,	   /* libfuse's */
	RECORD_CONTROL,	   /* the listening socket */
	RECORD_STATE_LOCK,
	RECORD_SETTINGS, /* KEY=VALUE texts; also from a worker, when they change */

	/* From a worker. */
	RECORD_NODE,
	RECORD_HANDLE,
	RECORD_LOCK,
	RECORD_REPLAY,
	RECORD_REQUEST,
	RECORD_INFLIGHT,
	RECORD_ARENA,
	RECORD_COUNTERS,
	RECORD_IMAGE,
	RECORD_WITNESS,
};

struct start {
	uint32_t generation; /* counts the workers of this mount, from 1 */
	uint32_t restarts, upgrades;
	uint8_t after_crash, pass_through;
	uint8_t detached; /* from the terminal, so log to syslog */
	uint8_t unused;
};

struct link_header {
	uint32_t type, kind;
	uint64_t key;
};

struct link_message {
	struct link_header header;
	int fd; /* or -1 */
	size_t length;
	_Alignas(8) char bytes[]; /* with a NUL after them */
};

/* Sends a copy of `fd`, unless that is negative. What was sent arrives even if the sender dies. */
int link_send(int link, struct link_header header, const void *bytes, size_t length, int fd);

static inline int link_send_type(int link, enum link_type type)
{
	return link_send(link, (struct link_header){ .type = type }, NULL, 0, -1);
}

/* Waits for the next message. Returns NULL when the other side has gone. One thread at a time. */
struct link_message *link_receive(int link);

/* Closes its descriptor too. */
void link_message_free(struct link_message **message);
