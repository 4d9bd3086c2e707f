/*
 * The worker's side of the fd store: the records that it inherits, and the changes that it sends.
 */
#include "handover/fd_store.h"

#include <string.h>

static struct {
	int link;
	struct start start;
	_Atomic pid_t supervisor;
	atomic_bool frozen;
	struct link_message **inherited;
	size_t count;
} fd_store;

bool fd_store_open(int link, struct start *start)
{
	CLEANUP(link_message_free) struct link_message *message = NULL;

	while ((message = link_receive(link)) && message->header.type == LINK_PUT) {
		if (fd_store.count % 1024 == 0)
			fd_store.inherited = must_realloc(fd_store.inherited,
							  (fd_store.count + 1024) *
								  sizeof(struct link_message *));
		fd_store.inherited[fd_store.count++] = message;
	}
	if (!message || message->header.type != LINK_START || message->length < sizeof(*start))
		return false;
	*start = fd_store.start = *(const struct start *)message->bytes;
	fd_store.link = link;
	fd_store.supervisor = getppid();
	return true;
}

struct link_message *fd_store_next(enum record_kind kind, size_t *cursor)
{
	while (*cursor < fd_store.count)
		if (fd_store.inherited[(*cursor)++]->header.kind == kind)
			return fd_store.inherited[*cursor - 1];
	return NULL;
}

struct link_message *fd_store_get(enum record_kind kind)
{
	return fd_store_next(kind, &(size_t){ 0 });
}

void fd_store_end_recovery(void)
{
	while (fd_store.count)
		link_message_free(&fd_store.inherited[--fd_store.count]);
	free(fd_store.inherited);
	fd_store.inherited = NULL;
}

static void send_change(struct link_header header, const void *bytes, size_t length, int fd)
{
	int error = fd_store.supervisor && !fd_store.frozen
			    ? link_send(fd_store.link, header, bytes, length, fd)
			    : 0;

	/* The worker's main loop reports a supervisor that has gone, so that is not logged here. */
	if (error && error != -EPIPE && error != -ECONNRESET)
		log_once("cannot reach the supervisor: %s; a restart could break open files",
			 strerror(-error));
}

void fd_store_put(enum record_kind kind, uint64_t key, const void *bytes, size_t length, int fd)
{
	send_change((struct link_header){ LINK_PUT, kind, key }, bytes, length, fd);
}

void fd_store_delete(enum record_kind kind, uint64_t key)
{
	send_change((struct link_header){ LINK_DELETE, kind, key }, NULL, 0, -1);
}

void fd_store_freeze(bool frozen)
{
	fd_store.frozen = frozen;
}

bool fd_store_is_frozen(void)
{
	return fd_store.frozen;
}

uint64_t fd_store_first_id(void)
{
	/* Each worker has 2^40 ids to itself. */
	return (uint64_t)fd_store.start.generation << 40;
}

const struct start *fd_store_start(void)
{
	return &fd_store.start;
}

pid_t fd_store_supervisor(void)
{
	return fd_store.supervisor;
}

void fd_store_orphan(void)
{
	fd_store.supervisor = 0;
}

int fd_store_ask_for_upgrade(int client)
{
	return link_send(fd_store.link, (struct link_header){ .type = LINK_UPGRADE }, NULL, 0,
			 client);
}
