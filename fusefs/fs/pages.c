/* Notes which files have pages in the kernel, and when those must be dropped. See pages.h. */
#include "fs/pages.h"

#include <sys/mman.h>

#include "fs/handshake.h"
#include "fs/notifier.h"
#include "handover/fd_store.h"

/* A write can have been overtaken by a read of pages that came this long before its end. */
#define RACE_WINDOW SECOND

/* RECORD_PAGES has the node's number as its key, and `paged_end` as its body. */
void pages_restore(struct nodes *nodes)
{
	const struct link_message *message;

	for (size_t cursor = 0; (message = fd_store_next(RECORD_PAGES, &cursor));) {
		struct node *node = node_of_request(nodes, message->header.key);

		if (!node || !node->opens) {
			fd_store_delete(RECORD_PAGES, message->header.key);
			continue;
		}
		node->paged_end = *(const uint64_t *)message->bytes;
		/* The file may have changed while no worker was watching. */
		node->pages_stale_at = monotonic_now();
	}
}

struct extension {
	struct nodes *nodes;
	struct node *node;
	uint64_t end;
};

static void revoke_byte_locked(const struct nodes *nodes, struct node *node)
{
	int error = node->guarded_byte ? mprotect(node->guarded_byte, 1, PROT_NONE) : 0;

	ASSERT_LOCKED(&nodes->lock);
	ASSERT(!error);
	node->guarded_byte = NULL;
}

/* Other reads go by `paged_end` without the lock, so it is raised last. */
static void extend(void *argument)
{
	const struct extension *extension = argument;
	struct node *node = extension->node;
	WITH_LOCK(&extension->nodes->lock);

	if (extension->end <= node->paged_end)
		return;
	revoke_byte_locked(extension->nodes, node);
	fd_store_put(RECORD_PAGES, node->id, &extension->end, sizeof(extension->end), -1);
	node->paged_end = extension->end;
}

void pages_note_read(struct nodes *nodes, struct node *node, uint64_t end)
{
	node->page_read_at = monotonic_now();
	if (end > node->paged_end)
		task_call(extend, &(struct extension){ nodes, node, end });
}

static void drop_range(void *range)
{
	notifier_drop_pages(*(struct page_range *)range);
}

void pages_note_write(struct node *node, uint64_t offset, uint64_t length)
{
	if (offset >= node->paged_end)
		return;
	/* The poller makes up for a notification that is lost, or a write that was long delayed. */
	node->pages_stale_at = monotonic_now();
	if (node->pages_stale_at - node->page_read_at < RACE_WINDOW)
		task_call(drop_range, &(struct page_range){ node->id, offset, length });
}

void pages_guard_store(struct nodes *nodes, struct node *node, uint8_t *byte, uint64_t offset)
{
	WITH_LOCK(&nodes->lock);

	node->guarded_byte = byte;
	if (offset < node->paged_end && handshake_allows_shared_mappings())
		revoke_byte_locked(nodes, node);
}

bool pages_end_store(struct nodes *nodes, struct node *node)
{
	WITH_LOCK(&nodes->lock);
	bool readable = node->guarded_byte;

	node->guarded_byte = NULL;
	return readable;
}

void pages_poll(const struct handle *handle)
{
	struct node *node = handle->node;
	nanoseconds now = monotonic_now();

	if (!node->paged_end)
		return;
	image_revalidate_soon(handle->image);
	if (node->pages_dropped_at <=
		    MAX(node->pages_stale_at, image_changing_until(handle->image)) &&
	    notifier_drop_pages((struct page_range){ .node = node->id }))
		node->pages_dropped_at = now;
}
