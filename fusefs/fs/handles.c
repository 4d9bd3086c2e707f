#include "fs/handles.h"

#include <fcntl.h>

#include "common/blocking.h"
#include "fs/locks.h"

static void close_handle(struct handle *handle)
{
	about_to_block();
	if (handle->directory)
		closedir(handle->directory);
	else
		backing_close(&handle->backing);
	if (handle->node)
		node_unpin(handle->handles->nodes, handle->node);
	for (size_t i = 0; i < MOST_TENANTS; i++)
		shares_leave(handle->handles->shares, &handle->tenants[i]);
	if (handle->image)
		image_close(handle->image);
	free(handle);
}

static int attach(struct handle *handle, struct image_set *images, node_id node)
{
	int fd = handle->backing.fd, error;

	handle->node = node_pin(handle->handles->nodes, node, fd);
	if (!handle->node)
		return -errno;
	if (S_ISDIR(handle->node->type)) {
		handle->directory = fdopendir(fd);
		return handle->directory ? 0 : -errno;
	}
	handle->backing = backing_open(fd);
	handle->writable = (fcntl(fd, F_GETFL) & O_ACCMODE) != O_RDONLY;
	error = image_open(images, fd, &handle->image);
	for (size_t i = 0; i < MOST_TENANTS && !error; i++)
		handle->tenants[i].weight = image_weight(handle->image);
	return error;
}

int handle_open(struct handles *handles, struct image_set *images, node_id node, int fd,
		handle_id *id)
{
	struct handle *handle = must_alloc(sizeof(*handle));
	int error;

	handle->handles = handles;
	handle->backing = (struct backing){ fd, -1 };
	handle->references = 1;
	error = attach(handle, images, node);
	if (error) {
		close_handle(handle);
		return error;
	}
	pthread_rwlock_wrlock(&handles->lock);
	*id = ++handles->last_id;
	table_insert(&handles->by_id, &handle->link, *id);
	pthread_rwlock_unlock(&handles->lock);
	return 0;
}

void handle_add_tenant(struct handle *handle, owner_id owner)
{
	struct tenancy *vacant;

	do {
		vacant = NULL;
		for (struct tenancy *each = handle->tenants; each < handle->tenants + MOST_TENANTS;
		     each++) {
			if (each->owner == owner)
				return;
			vacant = vacant || each->owner ? vacant : each;
		}
	} while (owner && vacant && !shares_join(handle->handles->shares, vacant, owner));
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

void handle_put(struct handle **handle)
{
	if (*handle && !--(*handle)->references)
		close_handle(*handle);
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
	if (handle)
		locks_release(handle);
}

void handles_destroy(struct handles *handles)
{
	while (handles->by_id.count)
		handle_release(handles, table_next(&handles->by_id, NULL)->key);
	table_clear(&handles->by_id);
}
