/* Keeps the mount attached to peerd. Either of them may start first, or restart at any time. */
#include <sys/socket.h>

#include "common/base/log.h"
#include "common/sys/descriptors.h"
#include "engine/task.h"
#include "peer/internal.h"

#define FIRST_RETRY (50 * MILLISECOND)
#define MAX_RETRY SECOND
#define MAX_RETRY_WITHOUT_PEERD (4 * SECOND) /* if it has never attached */
#define SEND_TIMEOUT (5 * SECOND)

struct peers *peers_open(const char *socket, const char *pool, struct cache *cache,
			 struct tier *tier, struct guest_set *guests)
{
	struct peers *peers = must_alloc(sizeof(*peers));

	channel_use_waits((struct channel_waits){ task_await_socket, task_yield });
	peers->path = must_format("%s", socket);
	peers->pool = must_format("%s", pool);
	peers->instance = random_seed();
	peers->cache = cache;
	peers->tier = tier;
	peers->guests = guests;
	peers->socket = peers->express = -1;
	pthread_mutex_init(&peers->lock, NULL);
	return peers;
}

void peers_close(struct peers *peers)
{
	close_idle_askers(peers);
	shm_channel_close(peers->shm_channel);
	free(peers->path);
	free(peers->pool);
	free(peers);
}

bool peers_are_attached(struct peers *peers)
{
	return peers->attached;
}

bool peers_were_lost(struct peers *peers)
{
	return peers->lost && !peers->attached;
}

void attachment_send(struct attachment *attachment, struct frame_header header,
		     const struct iovec *body, size_t pieces)
{
	WITH_LOCK(&attachment->sending);

	if (!attachment->over && channel_send(attachment->socket, header, body, pieces,
					      monotonic_now() + SEND_TIMEOUT)) {
		attachment->over = true;
		shutdown(attachment->socket, SHUT_RDWR);
	}
}

static void take_state(struct peers *peers, const struct state *state)
{
	if (state->flags & STATE_FORGET)
		peers->forget(peers->context);
	peers->peer_latency = state->peer_latency_us * MICROSECOND;
	feed_set_lending(cache_feed(peers->cache), state->flags & STATE_LEND);
	if (atomic_exchange(&peers->flags, state->flags) != state->flags)
		feed_wake(cache_feed(peers->cache));
	if (!atomic_exchange(&peers->attached, true))
		log_info("attached to peerd at %s, in the pool %s", peers->path, peers->pool);
}

/* Records the socket, so that peers_stop() can shut it down. Returns false if that has begun. */
static bool set_socket(struct peers *peers, int socket)
{
	WITH_LOCK(&peers->lock);

	peers->socket = socket;
	return !peers->stopping;
}

/*
 * Connects, and passes the cache's files for direct reads. If they cannot be opened or passed, it
 * attaches without them, and peerd asks us for every block.
 */
static int open_attachment(struct peers *peers)
{
	int fds[CACHE_FILES];
	size_t count = cache_open_files(peers->cache, fds) ? 0 : CACHE_FILES;
	struct hello hello = frame_hello(ROLE_MOUNT, peers->instance, peers->pool);
	int socket = channel_open_with(peers->path, hello, fds, count);

	descriptors_close(fds, count);
	return socket == -ETOOMANYREFS ? channel_open(peers->path, hello) : socket;
}

/*
 * Attaches, and serves peerd until the connection ends. Returns 0 if peerd had accepted us, and
 * else the reason why not.
 */
static int stay_attached(struct peers *peers)
{
	AUTO_CLOSE int socket = open_attachment(peers);
	struct attachment attachment = { .peers = peers,
					 .socket = socket,
					 .sending = PTHREAD_MUTEX_INITIALIZER };
	CLEANUP(inbox_free) struct inbox inbox = { .socket = socket };
	struct frame frame;
	bool was_attached;
	int error;

	if (socket < 0)
		return socket;
	error = set_socket(peers, socket)
			? thread_group_start(&attachment.helpers, "peer-publisher", run_publisher,
					     &attachment)
			: -ECANCELED;
	while (!error && !(error = channel_receive(&inbox, &frame, NO_DEADLINE))) {
		if (frame.header.type == FRAME_STATE)
			take_state(peers, frame.body);
		else
			serve_question(&attachment, &frame);
	}
	peers->flags = 0;
	was_attached = atomic_exchange(&peers->attached, false);
	attachment.over = true;
	shutdown(socket, SHUT_RDWR);
	feed_set_lending(cache_feed(peers->cache), false);
	feed_wake(cache_feed(peers->cache));
	thread_group_wait(&attachment.helpers);
	close_idle_askers(peers);
	if (was_attached) {
		/* The next peerd may have a longer revocation list. */
		peers->forget(peers->context);
		peers->lost = true;
	}
	if (set_socket(peers, -1) && was_attached)
		log_warning("peerd has gone; reading without peers until it is back");
	return was_attached ? 0 : error;
}

static void log_attach_failure(const struct peers *peers, int error)
{
	bool absent = error == -ENOENT || error == -ECONNREFUSED;
	bool refused = error == -ECONNRESET || error == -EPIPE || error == -EACCES;

	/* Most hosts have no peerd, so its absence from the default path is not worth a warning. */
	log_line(absent && !strcmp(peers->path, PEERD_SOCKET) ? LEVEL_DEBUG : LEVEL_WARNING,
		 "peerd at %s: %s; reading without peers meanwhile", peers->path,
		 refused ? "it does not admit this mount; see its log and allow_user"
			 : strerror(-error));
}

/* Sleeps for `time`, or until peers_stop(). Returns false if the mount is stopping. */
static bool sleep_unless_stopping(struct peers *peers, nanoseconds time)
{
	WITH_LOCK(&peers->lock);

	if (!peers->stopping && time)
		wait_until(&peers->wake, &peers->lock, monotonic_now() + time);
	return !peers->stopping;
}

static void run_attachments(void *argument)
{
	struct peers *peers = argument;
	bool logged = false;

	for (nanoseconds pause = 0, longest; sleep_unless_stopping(peers, pause);) {
		/* Most hosts have no peerd, and access() costs less than trying to connect. */
		int error = checked(access(peers->path, F_OK)) == -ENOENT ? -ENOENT
									  : stay_attached(peers);

		if (error && !logged && sleep_unless_stopping(peers, 0))
			log_attach_failure(peers, error);
		logged = true;
		longest = error == -ENOENT && !peers->lost ? MAX_RETRY_WITHOUT_PEERD : MAX_RETRY;
		pause = error ? MIN(MAX(2 * pause, FIRST_RETRY), longest) : FIRST_RETRY;
	}
}

int peers_start(struct peers *peers, peers_digests_fn *digests, peers_forget_fn *forget,
		void *context)
{
	peers->digests = digests;
	peers->forget = forget;
	peers->context = context;
	return !*peers->path ? 0
			     : thread_group_start(&peers->threads, "peer", run_attachments, peers);
}

void peers_stop(struct peers *peers)
{
	pthread_mutex_lock(&peers->lock);
	peers->stopping = true;
	if (peers->socket >= 0)
		shutdown(peers->socket, SHUT_RDWR);
	pthread_cond_signal(&peers->wake);
	pthread_mutex_unlock(&peers->lock);
	thread_group_wait(&peers->threads);
}
