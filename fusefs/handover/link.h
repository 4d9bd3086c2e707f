/*
 * The link: the messages between the supervisor and a worker, on a SOCK_SEQPACKET socket pair.
 *
 * An upgrade replaces the worker but not the supervisor, so the two may be of different versions.
 * Everything here is therefore a stable format: append to it, and never renumber or change it.
 */
#pragma once

#include "common/base/util.h"

/* A worker is this program run with this first argument, and with the link at this descriptor. */
#define WORKER_ARGUMENT "--worker"
#define WORKER_LINK 3

#define LINK_MAX_BYTES (128 * KIB)

enum link_type {
	/*
	 * To the supervisor, these change the fd store. To a worker, LINK_PUT hands a record over.
	 */
	LINK_PUT = 1,
	LINK_DELETE,

	/* From the supervisor to a worker. */
	LINK_CHECK,  /* carries the settings, and asks whether the worker could take over */
	LINK_START,  /* follows the last record, and carries a struct start */
	LINK_RETIRE, /* asks the worker to finish its requests and exit */

	/* From a worker to the supervisor. */
	LINK_WILLING, /* answers LINK_CHECK */
	LINK_SERVING, /* answers LINK_START */
	LINK_REFUSAL, /* answers any of the supervisor's three requests, with the reason */
	LINK_UPGRADE, /* asks for an upgrade; carries the socket of the client that waits */
	LINK_RETIRED, /* answers LINK_RETIRE */
	LINK_UNMOUNTED,
};

/* The kinds of record in the fd store. A record's bytes are described where it is put. */
enum record_kind {
	/* Put by the supervisor, each with key 0. */
	RECORD_DEVICE = 1, /* the FUSE_INIT request, and the descriptor of /dev/fuse */
	RECORD_ROOT,	   /* the image directory's path and descriptor */
	RECORD_MOUNT,	   /* the mount point's path */
	RECORD_OPTIONS,	   /* the mount options for libfuse */
	RECORD_CONTROL,	   /* the listening control socket */
	RECORD_STATE_LOCK,
	RECORD_SETTINGS, /* KEY=VALUE texts; a worker puts it again when they change */

	/* Put by a worker. */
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
	RECORD_HANDSHAKE,
	RECORD_PAGES,
	RECORD_TABLES,
	RECORD_OLD_ARENA,
	RECORD_OLD_TABLES,
};

/* What a new worker is told about its place in the life of the mount. */
struct start {
	uint32_t generation; /* counts the workers of this mount, from 1 */
	uint32_t restarts, upgrades;
	/*
	 * `after_crash` says that the last worker did not retire cleanly. `pass_through` tells this
	 * one to run without cache, index, guests or peers.
	 */
	uint8_t after_crash, pass_through;
	uint8_t detached; /* the mount runs in the background, so log to syslog */
	uint8_t unused;
};

struct link_header {
	uint32_t type, kind;
	uint64_t key;
};

struct link_message {
	struct link_header header;
	int fd; /* -1 if no descriptor came with it */
	size_t length;
	_Alignas(8) char bytes[]; /* followed by a NUL, which `length` does not count */
};

/*
 * Sends one message, with a copy of `fd` unless that is negative. Once this has returned 0, the
 * message arrives even if the sender dies.
 */
int link_send(int link, struct link_header header, const void *bytes, size_t length, int fd);

static inline int link_send_type(int link, enum link_type type)
{
	return link_send(link, (struct link_header){ .type = type }, NULL, 0, -1);
}

/*
 * Waits for the next message, which the caller frees. Returns NULL when the other side has gone. It
 * uses a static buffer, so only one thread may call it at a time.
 */
struct link_message *link_receive(int link);

/* Frees a message, if there is one, and closes its descriptor. */
void link_message_free(struct link_message **message);
