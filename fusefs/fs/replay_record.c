/* Keeps replay records in the fd store, and matches them to repeated requests. */
#include "fs/replay_record.h"

#include <fcntl.h>

#include "fs/loop.h"
#include "handover/fd_store.h"

/*
 * A worker that dies just after its reply leaves a record that no request will match. Such a record
 * is dropped after this many workers.
 */
#define MAX_GENERATIONS 1000

/* The body of RECORD_REPLAY. Its key is the request's number. */
struct stored_replay_record {
	uint64_t inode, generation;
};

/* The records of earlier workers. These do not change while requests are served. */
static struct inherited {
	uint64_t request, inode;
} * inherited;
static size_t inherited_count;

void replay_records_restore(void)
{
	const struct link_message *message;

	for (size_t cursor = 0; (message = fd_store_next(RECORD_REPLAY, &cursor));) {
		const struct stored_replay_record *stored = (const void *)message->bytes;

		if (fd_store_start()->generation - stored->generation > MAX_GENERATIONS) {
			fd_store_delete(RECORD_REPLAY, message->header.key);
			continue;
		}
		inherited = must_realloc(inherited, (inherited_count + 1) * sizeof(*inherited));
		inherited[inherited_count++] =
			(struct inherited){ message->header.key, stored->inode };
	}
}

void replay_records_clear(void)
{
	free(inherited);
}

struct replay_record replay_record_begin(void)
{
	for (size_t i = 0; i < inherited_count && request_is_repeated(); i++)
		if (inherited[i].request == request_number())
			return (struct replay_record){ true, true, inherited[i].inode };
	return (struct replay_record){ 0 };
}

void replay_record_note(struct replay_record *record, uint64_t inode)
{
	const struct stored_replay_record stored = { inode, fd_store_start()->generation };

	record->noted = true;
	fd_store_put(RECORD_REPLAY, request_number(), &stored, sizeof(stored), -1);
}

void replay_record_end(const struct replay_record *record)
{
	if (record->noted)
		fd_store_delete(RECORD_REPLAY, request_number());
}

bool already_created(struct replay_record *record, int directory, const char *name)
{
	struct stat status;

	if (!fstatat(directory, name, &status, AT_SYMLINK_NOFOLLOW))
		return record->repeated;
	replay_record_note(record, 0);
	return false;
}

uint64_t inode_of(int fd)
{
	struct stat status;

	return fd < 0 || fstat(fd, &status) < 0 ? 0 : status.st_ino;
}
