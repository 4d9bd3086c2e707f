#include "supervisor/records.h"

#include <fcntl.h>
#include <string.h>

struct kept {
	struct table_link link;
	struct link_message *message;
};

/* The last close of a deleted image, of a cache, or of anything on stalled storage takes long. */
static void *close_descriptors(void *argument)
{
	const struct records *records = argument;

	for (int fd; read(records->closing[0], &fd, sizeof(fd)) == sizeof(fd);)
		close(fd);
	return NULL;
}

int records_open(struct records *records)
{
	*records = (struct records){ 0 };
	return checked(pipe2(records->closing, O_CLOEXEC))
		       ?: thread_start(&records->closer, "closer", close_descriptors, records);
}

static void discard(struct records *records, struct kept *kept)
{
	int fd = take_fd(&kept->message->fd);

	if (fd >= 0 && write(records->closing[1], &fd, sizeof(fd)) < 0)
		close(fd);
	table_remove(&records->table, &kept->link);
	free(kept->message);
	free(kept);
}

void records_close(struct records *records)
{
	for (struct table_link *link = table_next(&records->table, NULL), *next; link;
	     link = next) {
		next = table_next(&records->table, link);
		discard(records, container_of(link, struct kept, link));
	}
	table_clear(&records->table);
	close(records->closing[1]);
	pthread_join(records->closer, NULL);
	close(records->closing[0]);
}

static struct kept *find(const struct records *records, uint32_t kind, uint64_t key)
{
	for (struct table_link *link = table_find(&records->table, key); link;
	     link = table_find_next(link))
		if (container_of(link, struct kept, link)->message->header.kind == kind)
			return container_of(link, struct kept, link);
	return NULL;
}

void records_apply(struct records *records, struct link_message *message)
{
	struct kept *kept = find(records, message->header.kind, message->header.key);

	if (kept)
		discard(records, kept);
	if (message->header.type == LINK_DELETE) {
		link_message_free(&message);
		return;
	}
	kept = must_alloc(sizeof(*kept));
	kept->message = message;
	table_insert(&records->table, &kept->link, message->header.key);
}

void records_put(struct records *records, enum record_kind kind, const void *bytes, size_t length,
		 int fd)
{
	struct link_message *message = must_alloc(sizeof(*message) + length + 1);

	*message = (struct link_message){ { LINK_PUT, kind, 0 }, fd, length };
	memcpy(message->bytes, bytes, length);
	records_apply(records, message);
}

const struct link_message *records_get(const struct records *records, enum record_kind kind)
{
	const struct kept *kept = find(records, kind, 0);

	return kept ? kept->message : NULL;
}

int records_send(const struct records *records, int link)
{
	int error = 0;

	for (struct table_link *each = NULL;
	     !error && (each = table_next(&records->table, each));) {
		const struct link_message *message = container_of(each, struct kept, link)->message;

		error = link_send(link, message->header, message->bytes, message->length,
				  message->fd);
	}
	return error;
}
