#include "fs/intent.h"

#include <fcntl.h>

#include "fs/loop.h"
#include "handover/vault.h"

/* One that is left by a worker that died just after its answer is dropped after so many workers. */
#define MOST_GENERATIONS 1000

/* RECORD_INTENT, by the request's number. */
struct intent_record {
	uint64_t inode, generation;
};

/* Constant while requests are served. */
static struct inherited {
	uint64_t request, inode;
} * inherited;
static size_t inherited_count;

void intents_restore(void)
{
	const struct link_message *message;

	for (size_t cursor = 0; (message = vault_next(RECORD_INTENT, &cursor));) {
		const struct intent_record *record = (const void *)message->bytes;

		if (vault_start()->generation - record->generation > MOST_GENERATIONS) {
			vault_delete(RECORD_INTENT, message->header.key);
			continue;
		}
		inherited = must_realloc(inherited, (inherited_count + 1) * sizeof(*inherited));
		inherited[inherited_count++] =
			(struct inherited){ message->header.key, record->inode };
	}
}

void intents_clear(void)
{
	free(inherited);
}

struct intent intent_begin(void)
{
	for (size_t i = 0; i < inherited_count && request_is_repeated(); i++)
		if (inherited[i].request == request_number())
			return (struct intent){ true, true, inherited[i].inode };
	return (struct intent){ 0 };
}

void intent_note(struct intent *intent, uint64_t inode)
{
	const struct intent_record record = { inode, vault_start()->generation };

	intent->noted = true;
	vault_put(RECORD_INTENT, request_number(), &record, sizeof(record), -1);
}

void intent_end(const struct intent *intent)
{
	if (intent->noted)
		vault_delete(RECORD_INTENT, request_number());
}

bool is_made_already(struct intent *intent, int directory, const char *name)
{
	struct stat status;

	if (!fstatat(directory, name, &status, AT_SYMLINK_NOFOLLOW))
		return intent->repeated;
	intent_note(intent, 0);
	return false;
}

uint64_t inode_of(int fd)
{
	struct stat status;

	return fd < 0 || fstat(fd, &status) < 0 ? 0 : status.st_ino;
}
