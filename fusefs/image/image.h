/*
 * The image layer serves reads and writes of files, and keeps their digests true.
 *
 * An image is any regular file of the mount. There is one struct image for each backing inode,
 * however many times and by whichever names it is opened. Every function may be called from any
 * thread. docs/design/overview.md has the lock order.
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
#include "tier/tier.h"

/* The largest read or write. */
#define IMAGE_MAX_BYTES MIB

struct image;

/* All images of one mount. */
struct image_set;

/*
 * `root` is the image directory. The set borrows its arguments, and keeps `peers` started, until
 * image_set_close().
 */
int image_set_open(int root, struct store *store, struct cache *cache, struct tier *tier,
		   struct peers *peers, struct image_set **result);

/* Commits the pending digests and frees the set. Every image must have been closed. */
void image_set_close(struct image_set *set);

/* Commits every image now, and removes the index entries of deleted ones. */
int image_set_sync(struct image_set *set);

/*
 * Has every image committed in the background, and pauses background indexing. Returns false if
 * that takes over `timeout`.
 */
bool image_set_commit_within(struct image_set *set, nanoseconds timeout);

/*
 * Call this before any image is opened, if the previous worker may have died in the middle of a
 * write. On network storage, the first open of each image then waits for such writes to land.
 */
void image_set_expect_stray_writes(struct image_set *set);

/* Sets whether digests are taken from peers. Turning it off drops those that were taken. */
void image_set_trust_peers(struct image_set *set, bool trust);

/* Sets whether peers are told the digests of our images. At first they are not. */
void image_set_share_digests(struct image_set *set, bool share);
/* Drops all digests that were taken from peers, which is safe at any time. */
void image_set_forget_remote_digests(struct image_set *set);

/* Copies the rules of the `image` setting, and applies them, also to images that are open. */
void image_set_use_rules(struct image_set *set, const struct text_list *rules);

/*
 * Brings the index up to date on which images are immutable, so that a rule also protects an image
 * that is touched before it is next opened. It may wait for storage.
 */
void image_set_record_promises(struct image_set *set);

/* Turns background indexing on or off. `rate` is in bytes a second, and 0 is no limit. */
void image_set_auto_index(struct image_set *set, bool on, uint64_t rate);

/* Applies the rules again, for blocks that have entered the cache without being offered. */
void image_set_enforce_limits(struct image_set *set);

struct quotas *image_set_quotas(struct image_set *set);

/* One image's row in `vmcachectl status`. */
struct image_info {
	struct image_key key;
	char *path;
	uint64_t size, indexed_bytes, cached_bytes, opens;
	struct image_policy policy;
	bool immutable; /* the rule has taken effect */
	uint64_t read_bytes[SOURCE_COUNT], write_bytes;
};

/*
 * Lists the images that are open, were open recently, or are indexed, sorted by path. It does no
 * I/O on them. Free the result with image_list_free().
 */
struct image_info *image_set_list(struct image_set *set, size_t *count);
void image_list_free(struct image_info *list, size_t count);

/*
 * Takes a reference to the image behind `fd`, which may be any descriptor of a regular file, and
 * revalidates it. The caller keeps `fd`, and drops the reference with image_close().
 */
int image_open(struct image_set *set, int fd, struct image **result);
void image_close(struct image *image);

/*
 * These bracket each open that may write. An immutable image refuses with -EPERM, unless the open
 * is `inherited` from an earlier worker, which has allowed it.
 */
int image_add_writer(struct image *image, bool inherited);
void image_remove_writer(struct image *image);

/* The image's weight, for a quota membership. The pointer is valid until image_close(). */
const atomic_uint *image_weight(const struct image *image);

/*
 * Compares the file version with storage, and invalidates the digests if the file has changed
 * behind the mount. Reads do this by themselves twice a second.
 */
int image_revalidate(struct image *image);

/* Revalidates in the background if that is due, so stalled storage cannot hold up the caller. */
void image_revalidate_soon(struct image *image);

/*
 * Returns the monotonic time until which bytes may have changed behind the mount, as far as
 * revalidation has found. Copies that were read before then may be stale. It can be in the future.
 */
nanoseconds image_changing_until(const struct image *image);

struct backing_traits image_traits(const struct image *image);

/* The file's size as of the last revalidation or change through the mount. */
uint64_t image_size(const struct image *image);

/*
 * Gives the known size, and reads the last byte from storage. Returns false if the read fails, or
 * the file is empty or has shrunk.
 */
bool image_read_last_byte(struct image *image, uint64_t *size, uint8_t *byte);

/* Waits until the requests that have replied have finished updating the cache and the index. */
void image_await_learning(struct image *image);

/*
 * Call this when a writer gives up the file, as at a close or an unlock. Once it returns, any
 * change by another writer will be detected. It may wait for a timestamp tick to end.
 */
void image_hand_over(struct image *image);

/* Sends a read's reply. The pieces are valid only during the call. */
typedef void image_deliver_fn(void *context, const struct iovec *pieces, size_t count);

/*
 * Calls `deliver` once and returns 0, or returns a negative errno without calling it. The read is
 * short only at the end of the file. Once the request has its reply, pass `late_reads`, which must
 * start as NULL, to tier_await_late().
 */
int image_read(struct image *image, const struct backing *backing,
	       struct request_context *request_context, uint64_t offset, size_t length,
	       image_deliver_fn *deliver, void *context, struct late_reads **late_reads);

/* Sends a write's reply. */
typedef void image_acknowledge_fn(void *context);

/*
 * Returns the bytes written, or a negative errno. It calls `acknowledge` once storage has accepted
 * all of the data; after a short write or an error, the caller must reply.
 */
ssize_t image_write(struct image *image, const struct backing *backing,
		    struct request_context *request_context, const struct write_request *request,
		    image_acknowledge_fn *acknowledge, void *context);

/* Each of these returns what the system call returned, or its negative errno. */
int image_fallocate(struct image *image, const struct backing *backing, int mode, uint64_t offset,
		    uint64_t length);
int image_truncate(struct image *image, const struct backing *backing, uint64_t size);

/*
 * Flushes the file for a caller of fsync. It also returns the error of any flush by the mount
 * itself that failed after *told_until, and advances that time. Each open has its own *told_until,
 * which starts as the monotonic time at which it was opened. flush.c explains why.
 */
int image_fsync(struct image *image, const struct backing *backing, bool data_only,
		_Atomic nanoseconds *told_until);

/* Call this after replying to an fsync with an error, or the next worker reports it again. */
void image_save_flush_errors(struct image *image);

/* Notes that the previous worker may have written to the image since the last flush. */
void image_assume_unflushed(struct image *image);

/* One side of a copy: an open image and an offset in it. */
struct image_position {
	struct image *image;
	const struct backing *backing;
	uint64_t offset;
};
/* Like copy_file_range(): returns the bytes copied, which may be fewer, or a negative errno. */
ssize_t image_copy(struct image_position from, struct image_position to, uint64_t length);

/*
 * These bracket an operation that moves a file's timestamps and leaves its bytes alone (chown,
 * link, rename), so that it does not invalidate the digests. `fd` may be any kind of file, or
 * negative. metadata_begin() may return NULL, which metadata_end() accepts.
 */
struct change;
struct change *metadata_begin(struct image_set *set, int fd);
void metadata_end(struct change *change);

enum audit_kind {
	AUDIT_INDEX,	 /* reads the blocks that have no digest */
	AUDIT_VERIFY,	 /* reads the blocks that have one, and compares */
	AUDIT_WARM,	 /* loads the blocks into the cache, and into the disk tier */
	AUDIT_WARM_TIER, /* loads them into the disk tier alone */
};

/* The progress and findings of one pass over an image, or over a part of it. */
struct audit {
	enum audit_kind kind;
	uint64_t offset, size; /* how far the pass has come, and how far it goes */
	uint64_t end;	       /* where to stop, if that is before the end of the file */
	uint64_t read_bytes;
	uint64_t stale_blocks, first_stale_offset;
	bool unsteady; /* the file changed behind the mount meanwhile */
	map_id id;
};

/* Opens a regular file under the image directory for reading, or returns a negative errno. */
int image_open_for_audit(struct image_set *set, const char *path);

/*
 * Starts an audit, of which the caller has set only the kind and the range. Returns -ENOTSUP for
 * indexing or warming a bypassed image.
 */
int image_audit_begin(struct image *image, struct audit *audit);

/*
 * Audits about 1 MiB. Returns 1 if there is more to do, 0 at the end, or a negative errno. Threads
 * can share a pass by each stepping a struct audit of its own for a part of the range.
 */
int image_audit_step(struct image *image, const struct backing *backing, struct audit *audit);

/* Commits what was indexed, or invalidates the digests if any was found stale. */
int image_audit_finish(struct image *image, struct audit *audit);
