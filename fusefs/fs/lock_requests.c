/*
 * The handlers of lock requests. A blocking request that meets a conflict does not block on the
 * backing file. One thread retries all such requests at intervals, so that they can be interrupted,
 * occupy no helper, and do not hold up a drain.
 */
#include <sys/file.h>

#include "fs/internal.h"
#include "fs/lock_owner.h"
#include "fs/locks.h"
#include "fs/loop.h"
#include "fs/size.h"
#include "handover/fd_store.h"

#define RETRY_INTERVAL (20 * MILLISECOND)

struct waiter {
	TAILQ_ENTRY(waiter) link;
	fuse_req_t request;
	uint64_t number;
	struct lock_request lock; /* holds a reference to its handle */
};

struct lock_waiters {
	pthread_t thread;
	pthread_mutex_t lock;
	pthread_cond_t wake;
	TAILQ_HEAD(waiter_list, waiter) arrived;
	bool stopping;
};

/* Whoever held the lock before may have written the image, as in a live migration. */
static void revalidate(fuse_req_t request, const struct handle *handle)
{
	image_revalidate(handle->image);
	size_announce(fs_of(request), handle);
}

/* Tries a waiting request again. Returns true if this worker is done with it. */
static bool retry(struct waiter *waiter, bool stopping)
{
	int error = -EINTR;

	/* During a handover it is left unanswered, and the next worker gets it again. */
	if (stopping && fd_store_is_frozen()) {
		fuse_reply_none(waiter->request);
		return true;
	}
	if (!stopping && !fuse_req_interrupted(waiter->request))
		error = locks_set(&waiter->lock, false);
	if (error == -EAGAIN)
		return false;
	if (!error)
		revalidate(waiter->request, waiter->lock.handle);
	reply_status(waiter->request, error);
	inflight_forget(waiter->number);
	return true;
}

static void *run_waiters(void *argument)
{
	struct lock_waiters *waiters = argument;
	struct waiter_list waiting = TAILQ_HEAD_INITIALIZER(waiting);
	bool stopping = false;

	while (!stopping) {
		pthread_mutex_lock(&waiters->lock);
		if (!waiters->stopping && TAILQ_EMPTY(&waiters->arrived))
			wait_until(&waiters->wake, &waiters->lock,
				   TAILQ_EMPTY(&waiting) ? INT64_MAX
							 : monotonic_now() + RETRY_INTERVAL);
		TAILQ_CONCAT(&waiting, &waiters->arrived, link);
		stopping = waiters->stopping;
		pthread_mutex_unlock(&waiters->lock);
		for (struct waiter *waiter = TAILQ_FIRST(&waiting), *next; waiter; waiter = next) {
			next = TAILQ_NEXT(waiter, link);
			if (retry(waiter, stopping)) {
				TAILQ_REMOVE(&waiting, waiter, link);
				handle_put(&waiter->lock.handle);
				free(waiter);
			}
		}
	}
	return NULL;
}

int lock_waiters_start(struct fs *fs)
{
	struct lock_waiters *waiters = must_alloc(sizeof(*waiters));
	int error;

	TAILQ_INIT(&waiters->arrived);
	error = thread_start(&waiters->thread, "locks", run_waiters, waiters);
	if (error)
		free(waiters);
	else
		fs->waiters = waiters;
	return error;
}

void lock_waiters_stop(struct fs *fs)
{
	pthread_mutex_lock(&fs->waiters->lock);
	fs->waiters->stopping = true;
	pthread_cond_signal(&fs->waiters->wake);
	pthread_mutex_unlock(&fs->waiters->lock);
	pthread_join(fs->waiters->thread, NULL);
	free(fs->waiters);
}

static void start_waiting(fuse_req_t request, const struct lock_request *lock)
{
	struct lock_waiters *waiters = fs_of(request)->waiters;
	struct waiter *waiter = must_alloc(sizeof(*waiter));
	WITH_LOCK(&waiters->lock);

	request_defer();
	waiter->request = request;
	waiter->number = request_number();
	waiter->lock = *lock;
	lock->handle->references++;
	TAILQ_INSERT_TAIL(&waiters->arrived, waiter, link);
	pthread_cond_signal(&waiters->wake);
}

static void set_lock(fuse_req_t request, const struct lock_request *lock, bool waits)
{
	int error;

	if (lock->range.l_type == F_UNLCK &&
	    (lock->handle->writable || holds_guest_locks(lock->handle, lock->owner)))
		image_hand_over(lock->handle->image);
	error = locks_set(lock, !waits);
	if (error == -EAGAIN && waits) {
		start_waiting(request, lock);
		return;
	}
	revalidate(request, lock->handle);
	reply_status(request, error);
}

static void on_setlk(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info,
		     struct flock *range, int waits)
{
	WITH_HANDLE(handle, request, info);

	(void)id;
	set_lock(request, &(struct lock_request){ handle, info->lock_owner, 0, *range }, waits);
}

static void on_flock(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info, int operation)
{
	WITH_HANDLE(handle, request, info);
	struct lock_request lock = { .handle = handle, .flock_operation = operation & ~LOCK_NB };

	(void)id;
	lock.range.l_type = operation & LOCK_UN ? F_UNLCK : operation & LOCK_EX ? F_WRLCK : F_RDLCK;
	set_lock(request, &lock, !(operation & LOCK_NB));
}

static void on_getlk(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info,
		     struct flock *range)
{
	WITH_HANDLE(handle, request, info);
	struct lock_request lock = { handle, info->lock_owner, 0, *range };
	int error = locks_test(&lock);

	(void)id;
	revalidate(request, handle);
	if (error)
		reply_status(request, error);
	else
		fuse_reply_lock(request, &lock.range);
}

void add_lock_operations(struct fuse_lowlevel_ops *operations)
{
	operations->getlk = on_getlk;
	operations->setlk = on_setlk;
	operations->flock = on_flock;
}
