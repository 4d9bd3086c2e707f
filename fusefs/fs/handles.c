/* The table of open files and directories, and their records in the fd store. */
#include "fs/handles.h"

#include <fcntl.h>

#include "fs/lock_owner.h"
#include "fs/locks.h"
#include "fs/loop.h"
#include "handover/fd_store.h"

/* The body of RECORD_HANDLE. Its key is the handle's number, and it carries the descriptor. */
struct handle_record {
	uint64_t node, opened_by, opener;
	/* Always 0. A worker of the first release announces any size larger than this. */
	uint64_t size;
	nanoseconds told_until; /* absent if the first release wrote the record */
	uint32_t uid, gid;	/* absent before shared mappings, which alone need them */
};

static void close_handle(void *argument)
{
	struct handle *handle = argument;

	if (handle->directory)
		closedir(handle->directory);
	else
		backing_close(&handle->backing);
	close_pointee(&handle->witness);
	if (handle->node)
		node_unpin(handle->handles->nodes, handle->node);
	for (size_t i = 0; i < MAX_MEMBERS; i++)
		quotas_leave(image_set_quotas(handle->handles->images), &handle->members[i]);
	if (handle->image && handle->writable)
		image_remove_writer(handle->image);
	if (handle->image)
		image_close(handle->image);
	free(handle);
}

static int attach_image(struct handle *handle, bool inherited)
{
	struct image *image;
	int error;

	if (handle->directory)
		return 0;
	error = image_open(handle->handles->images, handle->backing.fd, &image);
	if (error)
		return error;
	if (handle->writable && (error = image_add_writer(image, inherited))) {
		image_close(image);
		return error;
	}
	node_shown_inode(handle->handles->nodes, handle->node, handle->backing.fd);
	handle->backing.direct = backing_open(handle->backing.fd).direct;
	for (size_t i = 0; i < MAX_MEMBERS; i++)
		handle->members[i].weight = image_weight(image);
	if (inherited && handle->writable)
		image_assume_unflushed(image);
	handle->image = image;
	return 0;
}

/* Takes over `fd`. On failure, returns NULL and sets errno. */
static struct handle *make_handle(struct handles *handles, const struct handle_record *record,
				  int fd, bool inherited)
{
	struct handle *handle = must_alloc(sizeof(*handle));
	int flags = fcntl(fd, F_GETFL), error;

	handle->handles = handles;
	handle->backing = (struct backing){ .fd = fd, .direct = -1 };
	handle->writable = (flags & O_ACCMODE) != O_RDONLY;
	handle->append_only = flags & O_APPEND;
	handle->opened_by = record->opened_by;
	handle->opener = (pid_t)record->opener;
	handle->credentials = (struct credentials){ record->uid, record->gid };
	handle->told_until = record->told_until;
	handle->witness = -1;
	handle->references = 1;
	handle->node = node_pin(handles->nodes, record->node, fd, inherited);
	if (handle->node && (!S_ISDIR(handle->node->type) || (handle->directory = fdopendir(fd))))
		return handle;
	error = errno;
	close_handle(handle);
	errno = error;
	return NULL;
}

/*
 * Returns the handle that an earlier worker made for the current request, or 0. That worker died
 * before it replied, so the kernel will never release the handle.
 */
static handle_id find_opened_by_request(struct handles *handles)
{
	WITH_READ_LOCK(&handles->lock);

	for (struct table_link *link = NULL; (link = table_next(&handles->by_id, link));)
		if (container_of(link, struct handle, link)->opened_by == request_number())
			return link->key;
	return 0;
}

void handle_save(struct handle *handle)
{
	const struct handle_record record = { handle->node->id,	      handle->opened_by,
					      handle->opener,	      0,
					      handle->told_until,     handle->credentials.uid,
					      handle->credentials.gid };
	WITH_READ_LOCK(&handle->handles->lock);

	/* Its RELEASE may have come since the reply, and deleted the record. */
	if (table_find(&handle->handles->by_id, handle->id))
		fd_store_put(RECORD_HANDLE, handle->id, &record, sizeof(record),
			     handle->backing.fd);
}

int handle_open(struct handles *handles, node_id node, int fd, pid_t opener,
		struct credentials credentials, handle_id *id)
{
	const struct handle_record record = {
		node, request_number(), opener, 0, monotonic_now(), credentials.uid, credentials.gid
	};
	struct handle *handle = make_handle(handles, &record, fd, false);
	int error = handle ? attach_image(handle, false) : -errno;

	if (request_is_repeated())
		handle_release(handles, find_opened_by_request(handles));
	if (error || !handle) {
		handle_put(&handle);
		return error;
	}
	pthread_rwlock_wrlock(&handles->lock);
	*id = handle->id = ++handles->last_id;
	table_insert(&handles->by_id, &handle->link, *id);
	pthread_rwlock_unlock(&handles->lock);
	handle_save(handle);
	if (handle->writable && (handle->witness = backing_reopen(fd, O_WRONLY)) >= 0)
		fd_store_put(RECORD_WITNESS, *id, NULL, 0, handle->witness);
	return 0;
}

int handles_restore(struct handles *handles)
{
	struct link_message *message;

	for (size_t cursor = 0; (message = fd_store_next(RECORD_HANDLE, &cursor));) {
		struct handle_record record = { 0 };
		struct handle *handle;

		memcpy(&record, message->bytes, MIN(message->length, sizeof(record)));
		handle = make_handle(handles, &record, take_fd(&message->fd), true);
		if (!handle)
			return -errno;
		handle->id = message->header.key;
		handle->position = -1;
		/* It may have been closed, with its RELEASE still to come again. */
		handle->flushed_at = monotonic_now();
		table_insert(&handles->by_id, &handle->link, message->header.key);
	}
	for (size_t cursor = 0; (message = fd_store_next(RECORD_WITNESS, &cursor));) {
		CLEANUP(handle_put)
		struct handle *handle = handle_get(handles, message->header.key);

		if (handle)
			handle->witness = take_fd(&message->fd);
	}
	return 0;
}

handle_id *handles_list(struct handles *handles, size_t *count)
{
	WITH_READ_LOCK(&handles->lock);
	handle_id *ids = must_alloc(handles->by_id.count * sizeof(*ids));

	*count = 0;
	for (struct table_link *link = NULL; (link = table_next(&handles->by_id, link));)
		ids[(*count)++] = link->key;
	return ids;
}

void handles_reattach(struct handles *handles, struct guest_set *guests)
{
	size_t count;
	AUTO_FREE handle_id *ids = handles_list(handles, &count);

	while (count--) {
		CLEANUP(handle_put) struct handle *handle = handle_use(handles, ids[count]);
		struct request_context request_context;

		if (handle && handle->image) {
			request_begin(guests, handle->opener, &request_context);
			handle_add_member(handle, request_context.owner);
			request_end(&request_context);
		}
	}
}

void handle_add_member(struct handle *handle, owner_id owner)
{
	struct membership *vacant;

	do {
		vacant = NULL;
		for (struct membership *each = handle->members;
		     each < handle->members + MAX_MEMBERS; each++) {
			if (each->owner == owner)
				return;
			vacant = vacant || each->owner ? vacant : each;
		}
	} while (owner && vacant &&
		 !quotas_join(image_set_quotas(handle->handles->images), vacant, owner));
}

struct handle *handle_get(struct handles *handles, handle_id id)
{
	struct table_link *link;
	struct handle *handle;

	pthread_rwlock_rdlock(&handles->lock);
	link = table_find(&handles->by_id, id);
	handle = link ? container_of(link, struct handle, link) : NULL;
	if (handle)
		handle->references++;
	pthread_rwlock_unlock(&handles->lock);
	return handle;
}

struct attachment {
	struct handle *handle;
	int error;
};

static void attach_inherited(void *argument)
{
	struct attachment *attachment = argument;

	attachment->error = attach_image(attachment->handle, true);
}

struct handle *handle_use(struct handles *handles, handle_id id)
{
	struct handle *handle = handle_get(handles, id);
	struct attachment attachment = { handle, handle ? 0 : -EBADF };

	if (handle && !handle->image) {
		WITH_TASK_LOCK(&handle->attaching);

		if (!handle->image)
			task_call(attach_inherited, &attachment);
	}
	if (!attachment.error)
		return handle;
	handle_put(&handle);
	errno = -attachment.error;
	return NULL;
}

void handle_put(struct handle **handle)
{
	if (*handle && !--(*handle)->references)
		task_call(close_handle, *handle);
}

void handle_release(struct handles *handles, handle_id id)
{
	CLEANUP(handle_put) struct handle *handle = NULL;
	struct table_link *link;

	pthread_rwlock_wrlock(&handles->lock);
	link = table_find(&handles->by_id, id);
	if (link) {
		table_remove(&handles->by_id, link);
		handle = container_of(link, struct handle, link);
	}
	pthread_rwlock_unlock(&handles->lock);
	/* A killed process's asynchronous writes, and a mapping's, can follow the last close. */
	if (handle && handle->image &&
	    (holds_guest_locks(handle, 0) || (handle->writable && handle->node->paged_end)))
		image_hand_over(handle->image);
	if (handle)
		locks_release(handle);
	if (handle && handle->witness >= 0)
		fd_store_delete(RECORD_WITNESS, id);
	fd_store_delete(RECORD_HANDLE, id);
}

void handles_destroy(struct handles *handles)
{
	while (handles->by_id.count)
		handle_release(handles, table_next(&handles->by_id, NULL)->key);
	table_clear(&handles->by_id);
}
