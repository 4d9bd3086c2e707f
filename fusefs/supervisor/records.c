/*
 * Holds the fd store's records in a hash table, by key. Records of several kinds can share a key.
 */
#include "supervisor/records.h"

#include <string.h>

#include "common/sys/closer.h"

struct kept {
	struct table_link link;
	struct link_message *message;
};

static void discard(struct records *records, struct kept *kept)
{
	closer_take(&kept->message->fd, 1);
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
