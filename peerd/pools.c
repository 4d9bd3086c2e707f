/* The pools on this host, and the mounts that are attached to them. */
#include "peerd/peerd.h"

/* A pool outlasts its last mount by this long, so that a new worker finds the peers' summaries. */
#define POOL_GRACE (5 * SECOND)

struct pool *pool_after(struct peerd *peerd, struct pool *pool)
{
	for (pool = pool ? pool + 1 : peerd->pools; pool < peerd->pools + MAX_POOLS; pool++)
		if (pool->in_use)
			return pool;
	return NULL;
}

struct pool *pool_find(struct peerd *peerd, uint64_t id)
{
	FOR_EACH_POOL(pool, peerd)
		if (pool->id == id)
			return pool;
	return NULL;
}

/* A pool's entry is not reused until the last changes of its summary have been sent. */
static bool is_needed(const struct peerd *peerd, const struct pool *pool)
{
	const struct session *session;

	TAILQ_FOREACH(session, &peerd->sessions, link)
		if (session->pool == pool)
			return true;
	return pool->lists_us || pool->directory.count || pool->directory.next.slots ||
	       pool->directory.any_changed || pool->directory.reshaped;
}

struct pool *pool_get(struct peerd *peerd, const char *name)
{
	uint64_t id = pool_id(name);
	struct pool *pool = pool_find(peerd, id);

	if (pool)
		return pool;
	for (pool = peerd->pools; pool < peerd->pools + MAX_POOLS; pool++) {
		if (pool->in_use && is_needed(peerd, pool))
			continue;
		if (pool->in_use)
			block_directory_free(&pool->directory);
		*pool = (struct pool){ .in_use = true,
				       .id = id,
				       .needed_at = monotonic_now(),
				       .generation = pool->generation };
		snprintf(pool->name, sizeof(pool->name), "%s", name);
		block_directory_init(&pool->directory);
		membership_review_pool(peerd, pool);
		return pool;
	}
	return NULL;
}

void pools_expire(struct peerd *peerd)
{
	nanoseconds now = monotonic_now();

	FOR_EACH_POOL(pool, peerd) {
		if (pool->mounts || is_needed(peerd, pool)) {
			pool->needed_at = now;
		} else if (now - pool->needed_at > POOL_GRACE) {
			block_directory_free(&pool->directory);
			pool->in_use = false;
		}
	}
}

void pools_free(struct peerd *peerd)
{
	FOR_EACH_POOL(pool, peerd)
		block_directory_free(&pool->directory);
}

uint64_t pools_bytes(struct peerd *peerd)
{
	uint64_t bytes = 0;

	FOR_EACH_POOL(pool, peerd)
		bytes += block_directory_bytes(&pool->directory);
	return bytes;
}

uint64_t summary_room(struct peerd *peerd)
{
	uint64_t limit = peerd->config.summary_memory;

	return limit - MIN(limit, pools_bytes(peerd) + peerd->peer_summary_bytes);
}

bool pool_add(struct peerd *peerd, struct pool *pool, block_key key, holder_id holder)
{
	/* summary_room() walks all pools, so it is only called if the directory has to grow. */
	if (block_directory_add(&pool->directory, key, holder, 0) ||
	    block_directory_add(&pool->directory, key, holder, summary_room(peerd)))
		return true;
	log_once("this host has more blocks than it can tell peers of; raise summary_memory and "
		 "reload");
	return false;
}

bool pools_rebuild(struct peerd *peerd, nanoseconds deadline)
{
	FOR_EACH_POOL(pool, peerd)
		while (block_directory_rebuild_some(&pool->directory))
			if (monotonic_now() > deadline)
				return true;
	return false;
}

/* A mount of any release publishes everything when it attaches, which it does again at once. */
void pools_relist(struct peerd *peerd)
{
	for (int holder = 0; holder < MAX_HOLDERS; holder++)
		if (peerd->holders[holder] && peerd->holders[holder]->has_unlisted_blocks)
			link_end(peerd->holders[holder]->wire);
}

static void open_cache(struct session *mount)
{
	int fds[MAX_DESCRIPTORS];

	_Static_assert(CACHE_FILES == MAX_DESCRIPTORS, "each is taken over");
	link_take_descriptors(mount->wire, fds);
	mount->direct_reader = direct_read_open(fds);
	if (mount->direct_reader)
		mount->direct_reads =
			must_alloc(FRAME_MAX_DIRECT_BLOCKS * sizeof(*mount->direct_reads));
}

void mount_attach(struct session *session)
{
	struct peerd *peerd = session->peerd;

	for (int holder = HOLDER_LENT + 1; holder < MAX_HOLDERS; holder++) {
		if (!peerd->holders[holder]) {
			peerd->holders[holder] = session;
			session->holder = holder;
			session->pool->mounts++;
			open_cache(session);
			log_info("a mount has attached to the pool %s%s", session->pool->name,
				 session->direct_reader ? ""
							: "; its cache cannot be read directly");
			return;
		}
	}
	link_fail(session->wire, "there are too many mounts");
}

void mount_detach(struct session *session)
{
	if (!session->holder)
		return;
	session->peerd->holders[session->holder] = NULL;
	session->pool->mounts--;
	direct_read_close(session->direct_reader);
	free(session->direct_reads);
	block_directory_remove_holder(&session->pool->directory, session->holder);
}

/*
 * Tells the mount which blocks we have read from its cache, so that it counts them as read and as
 * promised. If the mount is not keeping up, the report is dropped; that only affects what it
 * evicts, and its statistics.
 */
static void report_direct_reads(struct session *mount)
{
	if (mount->direct_read_count && link_backlog(mount->wire) < LIGHT_BACKLOG)
		link_send(mount->wire, (struct frame_header){ .type = FRAME_PEEKED },
			  mount->direct_reads,
			  mount->direct_read_count * sizeof(*mount->direct_reads));
	mount->direct_read_count = 0;
}

void mount_direct_read(struct session *mount, struct wanted_block *wanted)
{
	if (mount->direct_reader)
		direct_read_block(mount->direct_reader, wanted);
	if (!wanted->found)
		return;
	mount->peerd->direct_read_bytes += BLOCK_BYTES;
	ASSERT(mount->direct_read_count < FRAME_MAX_DIRECT_BLOCKS);
	mount->direct_reads[mount->direct_read_count++] = *wanted->digest;
	if (mount->direct_read_count == FRAME_MAX_DIRECT_BLOCKS)
		report_direct_reads(mount);
}

void on_holdings(struct session *session, const struct frame *frame)
{
	struct block_directory *directory = &session->pool->directory;

	if (frame->header.flags & FLAG_RESET) {
		block_directory_remove_holder(directory, session->holder);
		session->has_unlisted_blocks = false;
	}
	for (size_t at = 0; at < frame->header.length; at += sizeof(block_key)) {
		block_key key;

		memcpy(&key, (const uint8_t *)frame->body + at, sizeof(key));
		if (key & HOLDING_ADDED)
			session->has_unlisted_blocks |=
				!pool_add(session->peerd, session->pool, key, session->holder);
		else
			block_directory_remove(directory, key, session->holder);
	}
}

/* What the pool's mounts should do. With nobody to share with, they neither ask nor publish. */
static struct state state_for(struct peerd *peerd, const struct pool *pool)
{
	struct state state = { .flags = STATE_EXPRESS | STATE_PROOFS,
			       .peer_latency_us = peerd->config.peer_latency / MICROSECOND };
	const struct peer *peer;

	if (pool->mounts > 1)
		state.flags |= STATE_ASK | STATE_PUBLISH;
	if (*peerd->config.listen)
		state.flags |= STATE_PUBLISH;
	if (lent_usage(peerd).offered_bytes)
		state.flags |= STATE_ASK;
	TAILQ_FOREACH(peer, &peerd->peers, link)
		if (peer_is_up(peer))
			state.flags |= STATE_ASK | (pool_lends_to(peer, pool) ? STATE_LEND : 0);
	return state;
}

void mounts_inform(struct peerd *peerd)
{
	nanoseconds now = monotonic_now();

	for (int holder = 0; holder < MAX_HOLDERS; holder++) {
		struct session *mount = peerd->holders[holder];
		struct state state;

		if (!mount || link_backlog(mount->wire))
			continue;
		report_direct_reads(mount);
		state = state_for(peerd, mount->pool);
		if (mount->reloads_told != peerd->reloads)
			state.flags |= STATE_FORGET;
		mount->reloads_told = peerd->reloads;
		if (now - mount->heartbeat_at < HEARTBEAT && !(state.flags & STATE_FORGET) &&
		    !memcmp(&state, &mount->state, sizeof(state)))
			continue;
		mount->state = state;
		mount->heartbeat_at = now;
		link_send(mount->wire, (struct frame_header){ .type = FRAME_STATE }, &state,
			  sizeof(state));
	}
}
