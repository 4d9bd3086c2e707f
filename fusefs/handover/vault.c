#include "handover/vault.h"

#include <string.h>

static struct {
	int link;
	struct start start;
	_Atomic pid_t supervisor;
	atomic_bool frozen;
	struct link_message **inherited;
	size_t count;
} vault;

bool vault_open(int link, struct start *start)
{
	CLEANUP(link_message_free) struct link_message *message = NULL;

	while ((message = link_receive(link)) && message->header.type == LINK_PUT) {
		if (vault.count % 1024 == 0)
			vault.inherited =
				must_realloc(vault.inherited,
					     (vault.count + 1024) * sizeof(struct link_message *));
		vault.inherited[vault.count++] = message;
	}
	if (!message || message->header.type != LINK_START || message->length < sizeof(*start))
		return false;
	*start = vault.start = *(const struct start *)message->bytes;
	vault.link = link;
	vault.supervisor = getppid();
	return true;
}

struct link_message *vault_next(enum record_kind kind, size_t *cursor)
{
	while (*cursor < vault.count)
		if (vault.inherited[(*cursor)++]->header.kind == kind)
			return vault.inherited[*cursor - 1];
	return NULL;
}

struct link_message *vault_get(enum record_kind kind)
{
	return vault_next(kind, &(size_t){ 0 });
}

void vault_settle(void)
{
	while (vault.count)
		link_message_free(&vault.inherited[--vault.count]);
	free(vault.inherited);
	vault.inherited = NULL;
}

static void send_change(struct link_header header, const void *bytes, size_t length, int fd)
{
	int error = vault.supervisor && !vault.frozen
			    ? link_send(vault.link, header, bytes, length, fd)
			    : 0;

	if (error && error != -EPIPE && error != -ECONNRESET)
		log_once("cannot reach the supervisor: %s; a restart could break open files",
			 strerror(-error));
}

void vault_put(enum record_kind kind, uint64_t key, const void *bytes, size_t length, int fd)
{
	send_change((struct link_header){ LINK_PUT, kind, key }, bytes, length, fd);
}

void vault_delete(enum record_kind kind, uint64_t key)
{
	send_change((struct link_header){ LINK_DELETE, kind, key }, NULL, 0, -1);
}

void vault_freeze(bool frozen)
{
	vault.frozen = frozen;
}

bool vault_is_frozen(void)
{
	return vault.frozen;
}

uint64_t vault_first_id(void)
{
	return (uint64_t)vault.start.generation << 40;
}

const struct start *vault_start(void)
{
	return &vault.start;
}

pid_t vault_supervisor(void)
{
	return vault.supervisor;
}

void vault_orphan(void)
{
	vault.supervisor = 0;
}

int vault_ask_for_upgrade(int client)
{
	return link_send(vault.link, (struct link_header){ .type = LINK_UPGRADE }, NULL, 0, client);
}
