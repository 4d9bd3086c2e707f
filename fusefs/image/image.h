/*
 * An image is any regular file of the mount, with one state for its backing inode however it was
 * opened. Every function may be called from any thread. docs/design/overview.md has the lock order.
 */
#pragma once

#include <sys/uio.h>

#include "cache/quotas.h"
#include "common/stats/counters.h"
#include "guest/guest.h"
#include "image/backing.h"
#include "image/rules.h"
#include "index/map.h"
#include "peer/peer.h"

/* The largest read or write. */
#define IMAGE_MAX_BYTES MIB

struct image;

/* All images of one mount. */
struct image_set;

/* Borrows its arguments until image_set_close(), and keeps `peers` started meanwhile. */
int image_set_open(int root, struct store *store, struct cache *cache, struct peers *peers,
		   struct image_set **result);

/* Commits what is pending. Every image must have been released. */
void image_set_close(struct image_set *set);

/* Commits every image now, and removes the entries of deleted ones. */
int image_set_sync(struct image_set *set);

/* Commits every image, and returns false if that is not done after `timeout`. */
bool image_set_commit_within(struct image_set *set, nanoseconds timeout);

/* Call before any image is opened, if the last worker may have died in the middle of a write. */
void image_set_expect_stray_writes(struct image_set *set);

/* Whether to take digests from peers. Those that were taken can be forgotten at any time. */
void image_set_trust_peers(struct image_set *set, bool trust);
void image_set_forget_remote_digests(struct image_set *set);

/* Copies the rules, and applies them to the images that are open too. */
void image_set_use_rules(struct image_set *set, const struct text_list *rules);

struct quotas *image_set_quotas(struct image_set *set);

struct image_info {
	struct image_key key;
	char *path;
	uint64_t size, indexed_bytes, cached_bytes, opens;
	struct image_policy policy;
	uint64_t read_bytes[SOURCE_COUNT], write_bytes;
};

/* The images that are open, were lately, or are indexed; by path. Does no I/O on them. */
struct image_info *image_set_list(struct image_set *set, size_t *count);
void image_list_free(struct image_info *list, size_t count);

/* Takes a reference to the image behind any descriptor of a regular file, and revalidates it. */
int image_open(struct image_set *set, int fd, struct image **result);
void image_close(struct image *image);

/* For a tenancy; valid until image_close(). */
const atomic_uint *image_weight(const struct image *image);

/* Looks for a change behind the mount. Reads do this twice a second by themselves. */
int image_revalidate(struct image *image);

/* Has that done in the background, so that stalled storage does not hold up the caller. */
void image_revalidate_soon(struct image *image);

/* As of the last revalidation or change. */
uint64_t image_size(const struct image *image);

/* Reads it from storage. Returns false if that fails, or the file is empty or has shrunk. */
bool image_read_last_byte(struct image *image, uint64_t *size, uint8_t *byte);

/* Waits until the requests that have been answered have taught the cache what they will. */
void image_await_learning(struct image *image);

/* The writer is letting go: once this returns, any change by another will be seen. */
void image_hand_over(struct image *image);

/* The pieces are valid only during the call. */
typedef void image_deliver_fn(void *context, const struct iovec *pieces, size_t count);

/* Delivers the bytes, short only at the end of the file, or returns an error without delivering. */
int image_read(struct image *image, const struct backing *backing,
	       struct request_context *request_context, uint64_t offset, size_t length,
	       image_deliver_fn *deliver, void *context);

typedef void image_acknowledge_fn(void *context);

/* Acknowledges the write once storage has all of it. Returns the bytes written, or an error. */
ssize_t image_write(struct image *image, const struct backing *backing,
		    struct request_context *request_context, const struct write_request *request,
		    image_acknowledge_fn *acknowledge, void *context);

/* Each of these returns what the system call returned, or its negative errno. */
int image_fallocate(struct image *image, const struct backing *backing, int mode, uint64_t offset,
		    uint64_t length);
int image_truncate(struct image *image, const struct backing *backing, uint64_t size);

/*
 * Also returns the error of a flush of the mount's own that failed after *told_until, which belongs
 * to the open and starts as the monotonic time of its opening.
 */
int image_fsync(struct image *image, const struct backing *backing, bool data_only,
		_Atomic nanoseconds *told_until);

/* Call after a caller has been told of an error of fsync, or the next worker tells it again. */
void image_save_flush_errors(struct image *image);

/* The last worker may have written to it since the last flush. */
void image_assume_unflushed(struct image *image);

struct image_place {
	struct image *image;
	const struct backing *backing;
	uint64_t offset;
};
ssize_t image_copy(struct image_place from, struct image_place to, uint64_t length);

/*
 * Brackets an operation that moves a file's timestamps and not its bytes (chown, link, rename), so
 * that it does not cost the digests. `fd` may be any kind of file, or negative. The result may be
 * NULL.
 */
struct change;
struct change *metadata_begin(struct image_set *set, int fd);
void metadata_end(struct change *change);

enum audit_kind {
	AUDIT_INDEX,  /* reads the blocks that have no digest */
	AUDIT_VERIFY, /* reads the blocks that have one, and compares */
	AUDIT_WARM,   /* reads the blocks that are not cached, into the cache */
};

struct audit {
	enum audit_kind kind;
	uint64_t offset, size; /* done, of all */
	uint64_t end;	       /* where to stop, if that is before the end of the file */
	uint64_t read_bytes;
	uint64_t stale_blocks, first_stale_offset;
	bool unsteady; /* the file changed behind the mount meanwhile */
	map_id id;
};

/* Takes an audit that has only its kind and range. */
int image_audit_begin(struct image *image, struct audit *audit);

/* One step of about 1 MiB, also of a copy for a part of the range. Returns 1 until done. */
int image_audit_step(struct image *image, const struct backing *backing, struct audit *audit);

/* Commits what was indexed, or voids an image that was found stale. */
int image_audit_finish(struct image *image, struct audit *audit);
